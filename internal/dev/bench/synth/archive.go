package synth

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"crypto/sha256"
	"encoding/json/v2"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"

	"github.com/tufshard/tufshard/internal/codec/zst"
)

const maxPayload = 8 << 20

// WriteArchives writes dir/SUBDIR/FILE.conda for each generated record, and no
// repodata.json. It ignores Real.
func (c Config) WriteArchives(dir string) error {
	for record := range c.generated(c.Names, c.Records) {
		archive, err := record.Archive()
		if err := errors.Join(err, os.MkdirAll(filepath.Join(dir, record.Subdir), 0o755)); err != nil {
			return err
		}
		if err := os.WriteFile(filepath.Join(dir, record.Subdir, record.FileName()), archive, 0o644); err != nil {
			return err
		}
	}
	return nil
}

type member struct {
	name string
	data []byte
}

// Archive returns a .conda package with one file of Size random bytes, 8 MiB
// at most. The record's hashes are made up, so they are not this archive's.
func (r Record) Archive() ([]byte, error) {
	payload := member{"share/" + r.Name + "/data", make([]byte, min(r.Size, maxPayload))}
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(r.FileName()))).Read(payload.data)
	r.MD5, r.SHA256, r.Size = "", "", 0
	index, err := json.Marshal(r)
	if err != nil {
		return nil, err
	}
	info, infoErr := tarZst(
		member{"info/about.json", fmt.Appendf(nil, `{"license":%q,"summary":"A generated package"}`, r.License)},
		member{"info/index.json", index},
		member{"info/paths.json", fmt.Appendf(nil,
			`{"paths":[{"_path":%q,"path_type":"hardlink","sha256":"%x","size_in_bytes":%d}],"paths_version":1}`,
			payload.name, sha256.Sum256(payload.data), len(payload.data))},
		member{"info/run_exports.json", fmt.Appendf(nil, `{"weak":["%s >=%s"]}`, r.Name, r.Version)})
	pkg, pkgErr := tarZst(payload)
	stem := strings.TrimSuffix(r.FileName(), ".conda")
	archive, err := storedZip(member{"metadata.json", []byte(`{"conda_pkg_format_version":2}`)},
		member{"pkg-" + stem + ".tar.zst", pkg}, member{"info-" + stem + ".tar.zst", info})
	return archive, errors.Join(infoErr, pkgErr, err)
}

func tarZst(members ...member) ([]byte, error) {
	var buffer bytes.Buffer
	w := tar.NewWriter(&buffer)
	for _, m := range members {
		if err := w.WriteHeader(&tar.Header{Name: m.name, Mode: 0o644, Size: int64(len(m.data))}); err != nil {
			return nil, err
		}
		if _, err := w.Write(m.data); err != nil {
			return nil, err
		}
	}
	err := w.Close()
	return zst.Compress(buffer.Bytes()), err
}

// storedZip puts sizes before the data, as streaming readers need.
func storedZip(members ...member) ([]byte, error) {
	var buffer bytes.Buffer
	w := zip.NewWriter(&buffer)
	for _, m := range members {
		size := uint64(len(m.data))
		file, err := w.CreateRaw(&zip.FileHeader{
			Name: m.name, CRC32: crc32.ChecksumIEEE(m.data), CompressedSize64: size, UncompressedSize64: size,
		})
		if err != nil {
			return nil, err
		}
		if _, err := file.Write(m.data); err != nil {
			return nil, err
		}
	}
	err := w.Close()
	return buffer.Bytes(), err
}
