// Package api is the service's HTTP interface as its callers see it: the
// bodies of docs/openapi.yaml, and a [Client].
package api

import (
	"time"
)

// Root is where the routes are, under a channel's URL.
const Root = "/api/v1"

// MintPath is where a CI job exchanges its ID token. It is the path that rattler uses.
const MintPath = "/api/oidc/mint_token"

// MintRequest is the body for MintPath. The answer is a token, as plain text.
type MintRequest struct {
	Token string `json:"token"`
}

// RetryKeyHeader makes a repeated request the same change.
const RetryKeyHeader = "Idempotency-Key"

// The states of a change.
const (
	Staged    = "staged"
	Queued    = "queued"
	Signed    = "signed"
	Published = "published"
	Failed    = "failed"
	Dropped   = "dropped"
)

// Change is an accepted request, and how far it has come.
type Change struct {
	ID       int64     `json:"id"`
	State    string    `json:"state"`
	Kind     string    `json:"kind"`
	Package  string    `json:"package,omitzero"`
	Actor    string    `json:"actor"`
	Stage    string    `json:"stage,omitzero"`
	Accepted time.Time `json:"accepted"`
	Finished time.Time `json:"finished,omitzero"`
	// Parsed is false while the upload waits for a worker.
	Parsed bool   `json:"parsed"`
	Result Result `json:"result"`
	Error  string `json:"error,omitzero"`
	// ExitCode is the command line's for Error.
	ExitCode int `json:"exit_code,omitzero"`
	// IndexerAlive is false when the heartbeat is stale.
	IndexerAlive bool `json:"indexer_alive"`
}

// Settled reports whether nothing more will happen to the change by itself.
func (c Change) Settled() bool {
	return c.State == Published || c.State == Failed || c.State == Dropped || c.State == Staged && c.Parsed
}

// Result counts the files that a change touched, once it is signed.
type Result struct {
	Added        int `json:"added"`
	Replaced     int `json:"replaced"`
	Removed      int `json:"removed"`
	Deprecated   int `json:"deprecated"`
	Undeprecated int `json:"undeprecated"`
	Archives     int `json:"archives"`
	// Packages were signed anew; NewPackages counts the new ones among them.
	Packages    []string `json:"packages"`
	NewPackages int      `json:"new_packages"`
	// Files lists, as SUBDIR/FILE, what was removed, deprecated or undeprecated.
	Files []string `json:"files"`
}

// Retraction is the body of remove, deprecate and undeprecate.
type Retraction struct {
	Selectors []Selector `json:"selectors"`
}

// Selector picks records of a package, in Subdir or everywhere. Every version
// takes All, so that a value that was left empty by mistake selects nothing.
type Selector struct {
	Subdir  string `json:"subdir,omitzero"`
	All     bool   `json:"all,omitzero"`
	Version string `json:"version,omitzero"`
	File    string `json:"file,omitzero"`
}

// Stage is a set of changes that wait for their commit.
type Stage struct {
	Name     string    `json:"name"`
	Changes  []int64   `json:"changes"`
	Packages []string  `json:"packages"`
	Actors   []string  `json:"actors"`
	Since    time.Time `json:"since"`
}

// Caller says what a token may do.
type Caller struct {
	Name      string   `json:"name"`
	Scopes    []string `json:"scopes"`
	MaxUpload int64    `json:"max_upload"`
}

// Status is the state of a channel's service.
type Status struct {
	IndexerAlive bool      `json:"indexer_alive"`
	Heartbeat    time.Time `json:"heartbeat,omitzero"`
	Queued       int       `json:"queued"`
	Staged       int       `json:"staged"`
	Packages     int       `json:"packages"`
	NextExpiry   time.Time `json:"next_expiry"`
}

// Problem is the body of every refusal.
type Problem struct {
	Error string `json:"error"`
}
