package layout

import (
	"errors"
	"testing"
)

func TestHolder(t *testing.T) {
	errUnread := errors.New("unread")
	known := Listings{
		Owned: func(name string) bool { return name == "owned" },
		Stray: func(file string) string {
			return map[string]string{"owned-1-0.conda": "first", "lib-2-0.conda": "first", "odd.conda": "first"}[file]
		},
		Lists: func(name, file string) (bool, error) {
			if name == "broken" {
				return false, errUnread
			}
			return name == "lib" && Stem(file) != "lib-9-0", nil
		},
	}
	for file, want := range map[string]string{
		"app-1-0.conda": "app", "nameless.conda": "app", "lib-9-0.conda": "app",
		"owned-1-0.conda": "owned", "OWNED-7-0.tar.bz2": "owned",
		"lib-2-0.conda": "first", "odd.conda": "first",
		"lib-1-0.conda": "lib", "Lib-1-0.tar.bz2": "lib",
	} {
		if got, err := known.Holder("app", file); got != want || err != nil {
			t.Errorf("%s is of %q, not of %q: %v", file, got, want, err)
		}
		if got, _ := (Listings{}).Holder("app", file); got != "app" {
			t.Errorf("with no other listing, %s is of %q", file, got)
		}
	}
	if got, err := known.Holder("app", "broken-1-0.conda"); got != "" || !errors.Is(err, errUnread) {
		t.Errorf("a listing that cannot be read gave %q, %v", got, err)
	}
}
