package lockfile

import (
	"encoding/json/jsontext"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/tufshard/tufshard/internal/base/text"
)

func (l *Lock) readEnvironment() error {
	dir := l.Path
	if filepath.Base(dir) != "conda-meta" {
		dir = filepath.Join(dir, "conda-meta")
	}
	files, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return errors.New("it has no conda-meta, so it is no environment; name an environment's folder or a lock file")
	} else if err != nil {
		return err
	}
	l.IsEnvironment = true
	for _, file := range files {
		if !strings.EqualFold(filepath.Ext(file.Name()), ".json") || strings.HasPrefix(file.Name(), "._") { // macOS adds those on some disks
			continue
		}
		if err := l.readRecord(filepath.Join(dir, file.Name())); err != nil {
			return fmt.Errorf("%s: %w", file.Name(), err)
		}
	}
	return nil
}

func (l *Lock) readRecord(path string) error {
	content, err := text.ReadFile(path, maxSize)
	if err != nil {
		return err
	}
	var record struct {
		URL    string `json:"url"`
		Name   string `json:"name"`
		SHA256 string `json:"sha256"`
		MD5    string `json:"md5"`
	}
	if err := json.Unmarshal(content, &record, jsontext.AllowInvalidUTF8(true)); err != nil || record.Name == "" {
		return errors.New("it is not the JSON record of a package")
	}
	return l.add(record.URL, record.Name, record.SHA256, record.MD5)
}
