package cache

import (
	"cmp"
	"encoding/json/v2"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/layout"
)

// probeLifetime is how long a server is believed to lack an optional file.
const probeLifetime = 24 * time.Hour

// Copies is one channel's copies of mutable files. Each may vanish or be damaged.
type Copies struct {
	dir string // empty if nothing is kept on disk
}

// Copies returns those that go with a trusted state, and are reset with it.
func (c *Trusted) Copies() Copies { return Copies{c.dir} }

// Copy is a repo's one mutable file: its bundle or, without one, its timestamp.
type Copy struct {
	// Body is nil if there is no copy.
	Body  []byte
	Loose bool
	State HTTPState
}

// HTTPState is a .state.json file, as conda's draft for it has them.
type HTTPState struct {
	URL          string `json:"url"`
	ETag         string `json:"etag"`
	Modified     string `json:"mod"`
	CacheControl string `json:"cache_control"`
	// RefreshNS is when the origin last vouched for the file.
	RefreshNS int64 `json:"refresh_ns"`
	// LearntNS is when this client first saw the file's version.
	LearntNS int64 `json:"learnt_ns,omitzero"`
	Size     int64 `json:"size"`
	MtimeNS  int64 `json:"mtime_ns"`
	// SHA256 catches two writers within one tick of the file system's clock.
	SHA256    string `json:"sha256"`
	HasBundle Probe  `json:"has_bundle,omitzero"`
	// HasZst is about the compressed copies of bins.
	HasZst Probe `json:"has_zst,omitzero"`
}

// Probe is whether a server had an optional file.
type Probe struct {
	LastChecked time.Time `json:"last_checked"`
	Value       bool      `json:"value"`
}

// Probed is a probe made now.
func Probed(value bool, now time.Time) Probe { return Probe{now.UTC().Truncate(time.Second), value} }

// Lacks reports whether the server recently lacked the file.
func (p Probe) Lacks(now time.Time) bool {
	return !p.Value && within(probeLifetime, p.LastChecked, now)
}

// Update takes in the headers of a 200 or a 304 that was requested at now.
func (s *HTTPState) Update(header http.Header, now time.Time) {
	for key, field := range map[string]*string{"Etag": &s.ETag, "Last-Modified": &s.Modified, "Cache-Control": &s.CacheControl} {
		if values := header[key]; len(values) > 0 {
			*field = strings.Join(values, ", ")
		}
	}
	age, _ := strconv.ParseUint(header.Get("Age"), 10, 31)
	s.RefreshNS = now.Add(-time.Duration(age) * time.Second).UnixNano()
}

// Fresh reports whether max-age still allows using the file without asking.
func (s HTTPState) Fresh(now time.Time) bool {
	return within(s.lifetime("max-age"), time.Unix(0, s.RefreshNS), now)
}

// maxLag is the longest that a cache on the way is excused for being behind, whatever it claims.
const maxLag = 5 * time.Minute

// ExplainsLag reports whether an honest cache could have given this response, although a
// newer version existed at learnt: it may keep a copy from just before then until its lifetime ends.
func (s HTTPState) ExplainsLag(learnt, now time.Time) bool {
	lifetime := cmp.Or(s.lifetime("s-maxage"), s.lifetime("max-age"))
	return within(lifetime, time.Unix(0, s.RefreshNS), now) && within(min(lifetime, maxLag), learnt, now)
}

func within(lifetime time.Duration, since, now time.Time) bool {
	age := now.Sub(since)
	return age >= 0 && age < lifetime
}

func (s HTTPState) lifetime(wanted string) time.Duration {
	var seconds uint64
	for directive := range strings.SplitSeq(strings.ToLower(s.CacheControl), ",") {
		switch name, value, _ := strings.Cut(strings.TrimSpace(directive), "="); name {
		case "no-cache", "no-store":
			return 0
		case wanted:
			seconds, _ = strconv.ParseUint(strings.Trim(value, `"`), 10, 31)
		}
	}
	return time.Duration(seconds) * time.Second
}

func (c Copies) httpDir() string { return filepath.Join(c.dir, "http") }

// copyFile wraps a package's name, which on its own may be a name that Windows reserves.
func (c Copies) copyFile(repo layout.Repo, suffix string) string {
	return filepath.Join(c.httpDir(), strings.Replace(string(repo), "/", "-", 1)+suffix)
}

const stateSuffix = ".state.json"

func bodySuffix(loose bool) string {
	if loose {
		return ".timestamp.json"
	}
	return ".bundle.msgpack.zst"
}

// Of returns a repo's copy. Validators are dropped if the file has changed since.
func (c Copies) Of(repo layout.Repo) Copy {
	var kept Copy
	if c.dir == "" {
		return kept
	}
	var info fs.FileInfo
	if kept.Body, info = readCopy(c.copyFile(repo, bodySuffix(false))); kept.Body == nil {
		kept.Body, info = readCopy(c.copyFile(repo, bodySuffix(true)))
		kept.Loose = kept.Body != nil
	}
	s := &kept.State
	if text, _ := readCopy(c.copyFile(repo, stateSuffix)); text == nil || json.Unmarshal(text, s) != nil {
		*s = HTTPState{}
	} else if info == nil || s.Size != info.Size() || s.MtimeNS != info.ModTime().UnixNano() || s.SHA256 != digest.Hex(kept.Body) {
		*s = HTTPState{URL: s.URL, HasBundle: s.HasBundle, HasZst: s.HasZst}
	}
	return kept
}

// Keep stores a file whose contents were verified, in place of the one before.
func (c Copies) Keep(repo layout.Repo, kept, before Copy) {
	if c.dir == "" {
		return
	}
	info, err := writeCopy(c.copyFile(repo, bodySuffix(kept.Loose)), kept.Body)
	if err != nil {
		return
	}
	if before.Body != nil && before.Loose != kept.Loose {
		_ = os.Remove(c.copyFile(repo, bodySuffix(before.Loose)))
	}
	kept.State.Size, kept.State.MtimeNS, kept.State.SHA256 = info.Size(), info.ModTime().UnixNano(), digest.Hex(kept.Body)
	c.KeepState(repo, kept.State)
}

// KeepState rewrites a copy's state in place: a torn one costs only a download.
func (c Copies) KeepState(repo layout.Repo, state HTTPState) {
	text, err := json.Marshal(state)
	if err != nil || c.dir == "" {
		return
	}
	file, err := os.OpenFile(c.copyFile(repo, stateSuffix), os.O_WRONLY|os.O_CREATE|openQuickly, 0o644)
	if err != nil {
		return
	}
	if info, err := fill(file, text); err == nil && info.Size() > int64(len(text)) {
		_ = os.Truncate(file.Name(), int64(len(text)))
	}
}

// noteFile cannot be the name of a repo's copy.
func (c Copies) noteFile(name string) string { return filepath.Join(c.httpDir(), "note-"+name) }

// Note returns what a command last kept under a file name, or nil. It may be damaged.
func (c Copies) Note(name string) []byte {
	if c.dir == "" {
		return nil
	}
	data, _ := readCopy(c.noteFile(name))
	return data
}

// KeepNote stores something whose loss only costs time.
func (c Copies) KeepNote(name string, data []byte) {
	if c.dir != "" {
		_, _ = writeCopy(c.noteFile(name), data)
	}
}
