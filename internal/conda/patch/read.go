package patch

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/archive"
)

const fileName = "patch_instructions.json"

// Read returns the instructions, by subdir, in a JSON file, a subdir's or a
// channel's folder, or a patch package. subdir says where a lone file belongs,
// and picks one of several; it may be empty.
func Read(path, subdir string) (map[string]*Instructions, error) {
	if err := layout.CheckSubdir(subdir); subdir != "" && err != nil {
		return nil, fault.Input.Wrap(err)
	}
	c := collector{only: subdir, found: map[string]*Instructions{}}
	info, err := os.Stat(path)
	switch {
	case err != nil:
	case info.IsDir():
		err = c.readFolder(path)
	case archive.Extension(path) != "":
		err = c.readPackage(path, info.Size())
	default:
		err = c.readLoneFile(path)
	}
	if err == nil && len(c.found) == 0 {
		err = fmt.Errorf("%s holds no %s", path, strings.TrimPrefix(subdir+"/"+fileName, "/"))
	}
	if err != nil {
		return nil, fault.Input.Wrap(text.OneLine(err))
	}
	return c.found, nil
}

type collector struct {
	only  string
	found map[string]*Instructions
}

func (c *collector) wants(subdir string) bool { return c.only == "" || c.only == subdir }

func (c *collector) add(subdir string, content io.Reader) error {
	if err := layout.CheckSubdir(subdir); err != nil {
		return err
	}
	text, err := text.ReadAll(content, MaxSize)
	if err != nil {
		return err
	}
	if c.found[subdir], err = Parse(text); err != nil {
		return err
	}
	return c.found[subdir].tidy()
}

func (c *collector) readFile(path, subdir string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := c.add(subdir, file); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

func (c *collector) readLoneFile(path string) error {
	if c.only != "" {
		return c.readFile(path, c.only)
	}
	absolute, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	if folder := filepath.Base(filepath.Dir(absolute)); layout.IsPlatform(folder) {
		return c.readFile(path, folder)
	}
	return fmt.Errorf("%s: cannot tell which subdir it is for; give --subdir", path)
}

func (c *collector) readFolder(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		child := filepath.Join(dir, entry.Name())
		if info, err := os.Stat(child); err != nil || !info.IsDir() || !c.wants(entry.Name()) {
			continue
		}
		path, err := findIn(child)
		if err == nil {
			err = c.readFile(path, entry.Name())
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	path, err := findIn(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case len(c.found) > 0:
		return fmt.Errorf("%s has a %s of its own and in its subdirs; name the one to read", dir, fileName)
	}
	return c.readLoneFile(path)
}

// findIn ignores the case of the file's name.
func findIn(dir string) (string, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return "", err
	}
	for _, entry := range entries {
		if strings.EqualFold(entry.Name(), fileName) {
			return filepath.Join(dir, entry.Name()), nil
		}
	}
	return "", fs.ErrNotExist
}

func (c *collector) readPackage(path string, size int64) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	err = archive.Walk(io.NewSectionReader(file, 0, size), path, archive.Search{
		Part: archive.Payload,
		Visit: func(name string, content io.Reader) (bool, error) {
			if subdir, base, _ := strings.Cut(name, "/"); base == fileName && c.wants(subdir) {
				if err := c.add(subdir, content); err != nil {
					return false, fmt.Errorf("%.80q: %w", name, err)
				}
			}
			return false, nil
		},
	})
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}
