// Package frontpage tells people what a channel is, and how to use and trust it. [Intro] is
// the part that no release changes. A server shows it among its pages, and [Update] keeps it
// in the tree as index.html.
package frontpage

import (
	"cmp"
	_ "embed"
	"fmt"
	"net/url"
	"strings"

	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/location"
	"github.com/tufshard/tufshard/internal/state/remembered"
)

// Source defines the templates "about" and "usage", which take an Intro.
//
//go:embed intro.html
var Source string

// Intro describes a channel.
type Intro struct {
	// URL is empty if it is not known.
	URL string
	// Label names the channel where its URL does not.
	Label       string
	Description string
	Subdirs     []string
	// Fingerprint is that of the newest root.
	Fingerprint string
	RootVersion int64
	// Private puts the reader's token, as a variable, in the lines to paste.
	Private bool
}

// Name is the last part of the URL, or else the label, or else "main".
func (i Intro) Name() string {
	name := i.Label
	if at, err := location.Parse(i.URL); err == nil && i.URL != "" {
		name = cmp.Or(at.File(), name)
	}
	if name = strings.ToLower(name); remembered.CheckName(name) != nil {
		return "main"
	}
	return name
}

// Address is the URL as a word for a shell.
func (i Intro) Address() string { return text.ShellWord(cmp.Or(i.URL, "URL")) }

// AddressWithToken is Address, with $TOKEN as its password if the channel is private.
// Unlike /t/TOKEN, a password works behind a path prefix.
func (i Intro) AddressWithToken() string {
	scheme, rest, isURL := strings.Cut(i.URL, "://")
	if !i.Private || !isURL {
		return i.Address()
	}
	return text.ShellWord(scheme+"://token:") + `"$TOKEN"` + text.ShellWord("@"+rest)
}

// Host is the word by which pixi looks up credentials.
func (i Intro) Host() string {
	at, err := url.Parse(i.URL)
	if err != nil || at.Hostname() == "" {
		return "HOST"
	}
	return text.ShellWord(at.Hostname())
}

// AddLine is the command that makes the channel a remembered one.
func (i Intro) AddLine() string {
	return fmt.Sprintf("tufshard channel add %s %s --fingerprint %s", i.Name(), i.AddressWithToken(), i.Fingerprint)
}
