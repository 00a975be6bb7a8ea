package synth

import (
	"bufio"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"errors"
	"fmt"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"slices"
)

// WriteChannel writes dir/SUBDIR/repodata.json for each subdir.
func (c Config) WriteChannel(dir string) error {
	base, err := readChannel(c.Real)
	if err != nil {
		return err
	}
	names, records := c.Names-len(base.names), c.Records-base.records
	if names < 0 {
		return fmt.Errorf("%s has %d names, more than the %d asked for", c.Real, len(base.names), c.Names)
	}
	for i := range names {
		if base.names[Name(i)] {
			return fmt.Errorf("%s has the generated name %s", c.Real, Name(i))
		}
	}
	return write(dir, base.subdirs, c.generated(names, records))
}

// WriteRecords writes a channel folder with just these records.
func WriteRecords(dir string, records ...Record) error {
	return write(dir, nil, slices.Values(records))
}

type repodata struct {
	TarBz2 map[string]jsontext.Value `json:"packages"`
	Conda  map[string]jsontext.Value `json:"packages.conda"`
}

type realChannel struct {
	subdirs map[string]repodata
	names   map[string]bool
	records int
}

func readChannel(dir string) (realChannel, error) {
	channel := realChannel{subdirs: map[string]repodata{}, names: map[string]bool{}}
	if dir == "" {
		return channel, nil
	}
	subdirs, err := os.ReadDir(dir)
	for _, subdir := range subdirs {
		if subdir.IsDir() {
			err = errors.Join(err, channel.add(subdir.Name(), filepath.Join(dir, subdir.Name(), "repodata.json")))
		}
	}
	return channel, err
}

func (c *realChannel) add(subdir, file string) error {
	text, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	var data repodata
	if err := json.Unmarshal(text, &data); err != nil {
		return fmt.Errorf("%s: %w", file, err)
	}
	c.subdirs[subdir] = data
	for _, raw := range slices.AppendSeq(slices.Collect(maps.Values(data.TarBz2)), maps.Values(data.Conda)) {
		var record struct {
			Name string `json:"name"`
		}
		if err := json.Unmarshal(raw, &record); err != nil {
			return fmt.Errorf("%s: %w", file, err)
		}
		c.names[record.Name] = true
		c.records++
	}
	return nil
}

func write(dir string, base map[string]repodata, records iter.Seq[Record]) (err error) {
	files := map[string]*repodataFile{}
	defer func() {
		for _, file := range files {
			err = errors.Join(err, file.finish())
		}
	}()
	open := func(subdir string) error {
		if files[subdir] != nil {
			return nil
		}
		file, err := beginRepodata(dir, subdir, base[subdir])
		if err == nil {
			files[subdir] = file
		}
		return err
	}
	for subdir := range base {
		if err := open(subdir); err != nil {
			return err
		}
	}
	for record := range records {
		text, err := json.Marshal(record)
		if err := errors.Join(err, open(record.Subdir)); err != nil {
			return err
		}
		files[record.Subdir].add(record.FileName(), text)
	}
	return nil
}

// repodataFile streams records. Its buffer keeps the first error for finish.
type repodataFile struct {
	file  *os.File
	out   *bufio.Writer
	comma string
}

func beginRepodata(dir, subdir string, base repodata) (*repodataFile, error) {
	if err := os.MkdirAll(filepath.Join(dir, subdir), 0o755); err != nil {
		return nil, err
	}
	file, err := os.Create(filepath.Join(dir, subdir, "repodata.json"))
	if err != nil {
		return nil, err
	}
	f := &repodataFile{file: file, out: bufio.NewWriterSize(file, 1<<20)}
	f.section(fmt.Sprintf(`{"info":{"subdir":%q},"packages":{`, subdir), base.TarBz2)
	f.section(`},"packages.conda":{`, base.Conda)
	return f, nil
}

func (f *repodataFile) section(opening string, records map[string]jsontext.Value) {
	_, _ = f.out.WriteString(opening)
	f.comma = ""
	for _, name := range slices.Sorted(maps.Keys(records)) {
		f.add(name, records[name])
	}
}

func (f *repodataFile) add(fileName string, record []byte) {
	_, _ = fmt.Fprintf(f.out, "%s%q:%s", f.comma, fileName, record)
	f.comma = ","
}

func (f *repodataFile) finish() error {
	_, _ = f.out.WriteString(`},"removed":[],"repodata_version":1}`)
	return errors.Join(f.out.Flush(), f.file.Close())
}
