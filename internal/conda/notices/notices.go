// Package notices reads and writes notices.json (CEP 6), whose messages conda shows
// to a channel's users. Begin at Encode.
package notices

import (
	"cmp"
	"crypto/rand"
	"encoding/json/v2"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/text"
)

// Limits. The catalog holds the whole file, and every release writes the catalog.
const (
	MaxNotices = 16
	// MaxMessage is in bytes.
	MaxMessage = 2000
	MaxSize    = 128 << 10
)

// Notice is one message.
type Notice struct {
	ID        string `json:"id"`
	Message   string `json:"message"`
	Level     string `json:"level"`
	CreatedAt string `json:"created_at"`
	ExpiresAt string `json:"expires_at"`
}

type file struct {
	Notices []Notice `json:"notices"`
}

// New returns a notice with a random ID, by which conda knows that it has shown it.
func New(message, level string, now time.Time, lifetime time.Duration) Notice {
	const format = "2006-01-02T15:04:05-07:00" // Python reads "Z" only from 3.11 on
	now = now.UTC()
	return Notice{strings.ToLower(rand.Text()[:12]), message, level, now.Format(format), now.Add(lifetime).Format(format)}
}

// Expired reports whether the notice's time is over.
func (n Notice) Expired(now time.Time) bool {
	expires, _ := time.Parse(time.RFC3339, n.ExpiresAt)
	return expires.Before(now)
}

func (n Notice) check() error {
	_, createdErr := time.Parse(time.RFC3339, n.CreatedAt)
	_, expiresErr := time.Parse(time.RFC3339, n.ExpiresAt)
	switch {
	case strings.TrimSpace(n.Message) == "" || len(n.Message) > MaxMessage:
		return fmt.Errorf("a notice must have 1 to %d bytes of text", MaxMessage)
	case text.Lines(n.Message) != n.Message || text.Line(n.ID) != n.ID: // conda prints a message as it is
		return errors.New("a notice must be visible text in UTF-8, with no control characters but line breaks and tabs")
	case !slices.Contains([]string{"info", "warning", "critical"}, n.Level):
		return fmt.Errorf("the level of a notice is info, warning or critical, not %.40q", n.Level)
	case createdErr != nil || expiresErr != nil:
		return errors.New("a notice's times must be in RFC 3339")
	}
	return nil
}

func check(all []Notice) (err error) {
	if len(all) > MaxNotices {
		return fmt.Errorf("a channel has at most %d notices; remove one first", MaxNotices)
	}
	for _, n := range all {
		err = cmp.Or(err, n.check())
	}
	return err
}

// Encode checks notices, and returns their file.
func Encode(all []Notice) ([]byte, error) {
	if err := check(all); err != nil {
		return nil, err
	}
	return json.Marshal(file{all})
}

// Decode reads and checks a file. No bytes are no notices.
func Decode(data []byte) ([]Notice, error) {
	var f file
	if len(data) > MaxSize {
		return nil, fmt.Errorf("the notices have more than %d bytes", MaxSize)
	} else if len(data) > 0 {
		if err := json.Unmarshal(data, &f); err != nil {
			return nil, err
		}
	}
	return f.Notices, check(f.Notices)
}
