package keycheck

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/theupdateframework/go-tuf/v2/metadata"
)

func TestKeyIDsAreThoseOfGoTUF(t *testing.T) {
	public := strings.Repeat("ab", 32)
	plain := `{"keytype":"ed25519","scheme":"ed25519","keyval":{"public":"` + public + `"}}`
	for _, change := range [][2]string{
		{"", ""},
		{public, strings.ToUpper(public)},
		{public, `a\"b`},
		{`"keytype":"ed25519"`, `"keytype":"other"`},
		{`"scheme":"ed25519"`, `"scheme":"other"`},
		{`"keyval":{`, `"more":"x","keyval":{`},
		{`"keyval":{`, `"keyval":{"more":"x",`},
	} {
		var key metadata.Key
		if err := json.Unmarshal([]byte(strings.Replace(plain, change[0], change[1], 1)), &key); err != nil {
			t.Fatal(err)
		}
		if want, err := key.ID(); err != nil || idOf(&key) != want {
			t.Errorf("with %s: got %s, want %s: %v", change[1], idOf(&key), want, err)
		}
	}
}
