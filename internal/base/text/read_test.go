package text

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

func TestEveryEncodingGivesTheSameText(t *testing.T) {
	for _, e := range []encoding.Encoding{unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)} {
		for _, text := range []string{"", "a", "é", "{\"licence\": \"é 日本 🙂\"}\r\n"} {
			saved, err := e.NewEncoder().String(text)
			if err != nil {
				t.Fatal(err)
			}
			got, err := io.ReadAll(NewReader(iotest.OneByteReader(strings.NewReader(saved))))
			if err != nil || string(got) != text {
				t.Errorf("%v: got %q, %v; want %q", e, got, err, text)
			}
		}
	}
}

func TestWhatIsNotGuessed(t *testing.T) {
	if got, err := ReadAll(strings.NewReader("caf\xe9"), 9); err != nil || string(got) != "caf\xe9" {
		t.Errorf("Latin-1 became %q, %v", got, err)
	}
	if _, err := ReadAll(strings.NewReader("\xff\xfe\x00\x00a\x00\x00\x00"), 9); err == nil {
		t.Error("UTF-32 was accepted")
	}
}

func TestReadFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "é x.txt")
	if _, err := ReadFile(path, 4); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file gave %v", err)
	}
	if err := os.WriteFile(path, []byte("\xef\xbb\xbftext"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, err := ReadFile(path, 7); err != nil || string(got) != "text" {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := ReadFile(path, 6); err == nil || !strings.Contains(err.Error(), path+": it has 7 bytes") {
		t.Errorf("a file over the limit gave %v", err)
	}
	if _, err := ReadBytes(Sized{Size: 7}, 6); err == nil { // reading it would panic
		t.Error("an entry over the limit was taken")
	}
}
