package archive_test

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/conda/archive"
	at "github.com/tufshard/tufshard/internal/conda/archive/archivetest"
)

func names(data []byte, fileName string, part archive.Part) (seen []string, err error) {
	err = archive.Walk(io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data))), fileName, archive.Search{
		Part: part,
		Visit: func(name string, _ io.Reader) (bool, error) {
			seen = append(seen, name)
			return false, nil
		},
	})
	return seen, err
}

func TestEveryTruncationIsRefused(t *testing.T) {
	for _, file := range []string{"a-1-0.conda", "a-1-0.tar.bz2"} {
		data := at.Build(t, file, at.Index("a", "1", "noarch"), at.File{Name: "lib/a", Content: "text"})
		for size := range data {
			if _, err := names(data[:size], file, archive.Info); err == nil || !strings.Contains(err.Error(), "truncated") {
				t.Fatalf("%s cut to %d of %d bytes: %v", file, size, len(data), err)
			}
		}
	}
}

func TestBzip2EndsAtAnyBitAndMayBePadded(t *testing.T) {
	for i := range 64 {
		data := at.Build(t, "a.tar.bz2", at.File{Name: "./info/index.json", Content: strings.Repeat("ab", i)})
		for _, padding := range []int{0, 1, 10000} {
			seen, err := names(append(data, make([]byte, padding)...), "A.TAR.BZ2", archive.Info)
			if err != nil || !slices.Equal(seen, []string{archive.IndexJSON}) {
				t.Fatalf("content %d, padding %d: %q, %v", i, padding, seen, err)
			}
		}
	}
}

func TestHowFarATarBz2IsSearched(t *testing.T) {
	index, exports := at.Index("a", "1", "noarch"), at.File{Name: "info/run_exports.json"}
	small, large := at.File{Name: "small", Content: "x"}, at.File{Name: "large", Content: strings.Repeat("x", 2<<20)}
	for _, c := range []struct {
		files []at.File
		part  archive.Part
		want  int
	}{
		{[]at.File{index, small, exports, large, small}, archive.Info, 3},
		{[]at.File{exports, large, index, small}, archive.Info, 4},
		{[]at.File{index, large, small}, archive.Payload, 3},
	} {
		if seen, err := names(at.Build(t, "a.tar.bz2", c.files...), "a.tar.bz2", c.part); err != nil || len(seen) != c.want {
			t.Errorf("saw %q, %v; want %d files", seen, err, c.want)
		}
	}
}

func TestLimitsAndMalformedArchives(t *testing.T) {
	var huge bytes.Buffer
	if err := tar.NewWriter(&huge).WriteHeader(&tar.Header{Name: "big", Size: 2 << 30}); err != nil {
		t.Fatal(err)
	}
	var many []at.File
	for i := range 5000 {
		many = append(many, at.File{Name: fmt.Sprintf("%0250d", i)})
	}
	info, payload := at.File{Name: "info-a.tar.zst", Content: "junk"}, at.File{Name: "pkg-a.tar.zst"}
	for _, c := range []struct {
		file, want string
		data       []byte
	}{
		{"a.tar.bz2", "limit of 1073741824 unpacked bytes", at.Bzip2(t, huge.Bytes())},
		{"a.tar.bz2", "damaged", at.Bzip2(t, bytes.Repeat([]byte("not a tar file"), 100))},
		{"a.conda", "zip directory is over the limit", at.Zip(t, many...)},
		{"a.conda", "no pkg-", at.Zip(t, info)},
		{"a.conda", "no info-", at.Zip(t, payload)},
		{"a.conda", "more than one info-", at.Zip(t, info, payload, at.File{Name: "info-b.tar.zst"})},
		{"a.conda", "damaged", at.Zip(t, info, payload)},
		{"a.zip", "neither", nil},
	} {
		if _, err := names(c.data, c.file, archive.Info); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.file, err, c.want)
		}
	}
}
