package main

import (
	"context"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// looseFiles fetches roles one by one, and keeps copies where the suite looks for them.
type looseFiles struct {
	site *transport.Site
	dir  string
}

func roleFile(dir, role string) string { return filepath.Join(dir, url.PathEscape(role)+".json") }

func (l looseFiles) kept(role string, _ [32]byte) []byte {
	raw, _ := os.ReadFile(roleFile(l.dir, role))
	return raw
}

func (l looseFiles) fetch(ctx context.Context, file trust.File, accept func([]byte) error) error {
	response, err := l.site.Get(ctx, transport.Request{Path: url.PathEscape(file.Name()), Escaped: true, Limit: file.Limit})
	if err == nil {
		err = accept(response.Body)
	}
	if err != nil {
		return err
	}
	return os.WriteFile(roleFile(l.dir, file.Role), response.Body, 0o644)
}

func (o options) download(ctx context.Context, network *transport.Client, repo *trust.Repo, source trust.Source, name string) error {
	found, err := repo.Find(ctx, source, name)
	if err != nil {
		return err
	}
	target := found.Target
	if target == nil || len(target.Hashes) == 0 {
		return fmt.Errorf("no role lists %q with a hash", name)
	}
	local := filepath.Join(o.targetDir, url.PathEscape(name))
	if data, err := os.ReadFile(local); err == nil && trust.CheckTarget(name, target, data) == nil {
		return nil
	}
	request := transport.Request{Path: name, Limit: target.Length}
	if repo.Root.Signed.ConsistentSnapshot {
		dir, base := path.Split(name)
		request.Path = dir + target.Hashes[slices.Min(slices.Collect(maps.Keys(target.Hashes)))].String() + "." + base
	}
	site, err := network.Site(o.targetURL, "")
	if err != nil {
		return err
	}
	response, err := site.Get(ctx, request)
	if err == nil {
		err = trust.CheckTarget(name, target, response.Body)
	}
	if err != nil {
		return err
	}
	return os.WriteFile(local, response.Body, 0o644)
}
