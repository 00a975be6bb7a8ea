package config

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/tufshard/tufshard/internal/base/fault"
)

func load(t *testing.T, text string) (Config, error) {
	t.Helper()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, FileName), []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return Load(dir)
}

func TestEncodings(t *testing.T) {
	want := Default("")
	want.Store, want.Service.MaxUpload, want.Service.Channels = "öffentlich", Size{1500}, map[string]string{"beta": "../b"}
	data, err := want.Marshal()
	if err != nil {
		t.Fatal(err)
	}
	text := string(data)
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(text)
	for name, text := range map[string]string{
		"plain": text, "BOM": "\ufeff" + text, "CRLF": strings.ReplaceAll(text, "\n", "\r\n"), "UTF-16LE": little, "UTF-16BE": big,
	} {
		got, err := load(t, text)
		if got.Dir = ""; err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	const kafka = "[kafka]\nbrokers = ['127.0.0.1:1']\n"
	for text, want := range map[string]string{
		"\r\n\r\n[service]\r\nprivat = true":                        `line 4: unknown key "service.privat"`,
		"store = 'a'\nstore = ":                                     "line 2",
		"version = 2\nnew = 1":                                      "upgrade tufshard",
		"store = '.'":                                               "would publish them",
		"base_url = 'https://user:password@host/'":                  "no credentials",
		"[lifetimes]\ntimestamp = '7 days'":                         "not a duration",
		"[lifetimes]\ntimestamp = '1ms'":                            "at least 1s",
		"[service]\nmax_upload = 100":                               "not a size",
		"[service]\nmax_upload = '99999999999GiB'":                  "not a size",
		"[service]\nmax_queue = 0":                                  "above zero",
		"[service]\nkeep = '-1h'":                                   "negative",
		"[service]\nheartbeat_timeout = '1ms'":                      "at least 1s",
		"[service.channels]\nnoarch = '../a'":                       "no subdir",
		"[service]\nname = 'api'":                                   "service.name",
		"[service]\nname = 'a'\n[service.channels]\na = '../a'":     "must differ",
		"[service.channels]\napi = '../a'":                          "none of api",
		"[service.channels]\n'a/b' = '../a'":                        "a name like",
		"[kafka]\nevents_topic = 'e'":                               "needs both",
		kafka + "events_topic = 'a b'":                              "topic has",
		kafka + "updates_topic = 'u'":                               "go together",
		kafka + "updates_topic = 'u'\nsource = 'public/in'":         "apart from the store",
		kafka + "updates_topic = 'u'\nstatus_topic='u'\nsource='s'": "writes to",
		kafka + "events_topic = 'e'\nsasl = 'other'":                "kafka.sasl",
	} {
		if _, err := load(t, text); !errors.Is(err, fault.Input) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{"1B": 1, "3 kB": 3000, "3kib": 3072, "500MB": 500e6, "2GiB": 2 << 30} {
		var size, again Size
		if err := errors.Join(size.UnmarshalText([]byte(text)), again.UnmarshalText([]byte(size.String()))); err != nil || size.Bytes != want || again != size {
			t.Errorf("%s: got %d and then %d, %v", text, size.Bytes, again.Bytes, err)
		}
	}
}

func TestWithLedgerKeepsTheRest(t *testing.T) {
	const url = `postgres://o'neil@host/db?x=$1\`
	for _, text := range []string{"# mine\r\nledger = 'a.db'\r\nstore = 'tree'\r\n", "store = 'tree' # mine\n[service.channels]\nledger = '../b'"} {
		c, err := load(t, text)
		var save func() error
		if err == nil {
			save, err = c.WithLedger(url)
		}
		if err != nil || save() != nil {
			t.Fatal(err)
		}
		got, err := Load(c.Dir)
		saved, _ := os.ReadFile(c.Path(FileName))
		if c.Ledger = url; err != nil || !reflect.DeepEqual(got, c) || !strings.Contains(string(saved), "# mine") {
			t.Errorf("%q became %q, %v", text, saved, err)
		}
	}
}
