// Package archivetest builds small conda archives for tests.
package archivetest

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"fmt"
	"hash/crc32"
	"strings"
	"testing"

	"github.com/dsnet/compress/bzip2"

	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/archive"
)

// File is one file in an archive.
type File struct{ Name, Content string }

// Index returns a valid info/index.json with build 0. Each of extra is one more JSON member.
func Index(name, version, subdir string, extra ...string) File {
	members := fmt.Sprintf(`"name":%q,"version":%q,"build":"0","build_number":0,"subdir":%q`, name, version, subdir)
	return File{archive.IndexJSON, "{" + strings.Join(append(extra, members), ",") + "}"}
}

// Build returns an archive in the format that fileName's extension gives.
func Build(t testing.TB, fileName string, files ...File) []byte {
	t.Helper()
	if archive.Extension(fileName) == record.TarBz2 {
		return Bzip2(t, Tar(t, files...))
	}
	var info, payload []File
	for _, file := range files {
		if strings.HasPrefix(file.Name, "info/") {
			info = append(info, file)
		} else {
			payload = append(payload, file)
		}
	}
	stem := fileName[:len(fileName)-len(record.Conda)]
	return Zip(t, File{"metadata.json", `{"conda_pkg_format_version":2}`},
		File{"pkg-" + stem + ".tar.zst", string(zst.Compress(Tar(t, payload...)))},
		File{"info-" + stem + ".tar.zst", string(zst.Compress(Tar(t, info...)))})
}

func must[T any](_ T, err error) error { return err }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Tar returns an uncompressed tar file.
func Tar(t testing.TB, files ...File) []byte {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, file := range files {
		check(t, w.WriteHeader(&tar.Header{Name: file.Name, Size: int64(len(file.Content)), Mode: 0o644}))
		check(t, must(w.Write([]byte(file.Content))))
	}
	check(t, w.Close())
	return out.Bytes()
}

// Zip returns an uncompressed zip file.
func Zip(t testing.TB, files ...File) []byte {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for _, file := range files {
		size := uint64(len(file.Content)) // rattler reads only a zip that gives sizes first
		member, err := w.CreateRaw(&zip.FileHeader{Name: file.Name, CRC32: crc32.ChecksumIEEE([]byte(file.Content)), CompressedSize64: size, UncompressedSize64: size})
		check(t, err)
		check(t, must(member.Write([]byte(file.Content))))
	}
	check(t, w.Close())
	return out.Bytes()
}

// Bzip2 compresses data.
func Bzip2(t testing.TB, data []byte) []byte {
	var out bytes.Buffer
	w, err := bzip2.NewWriter(&out, &bzip2.WriterConfig{Level: bzip2.BestSpeed})
	check(t, err)
	check(t, must(w.Write(data)))
	check(t, w.Close())
	return out.Bytes()
}
