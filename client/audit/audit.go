// Package audit checks every published file of a tufshard channel, from its
// root.json down, as "tufshard audit" does. It needs no secret and uses no cache,
// and may run while the channel is being published to.
//
// Call Run, then Report.Err for the verdict or Report.Findings for the details.
// Errors are of the kinds in package client; tell them apart with errors.Is.
package audit

import (
	"context"
	"time"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/fault"
	auditor "github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/reader/transport"
)

// Options say what to check. The zero value checks all the metadata, as of now.
type Options struct {
	// At is when no role may have expired. A time ahead warns of a late renewal.
	At time.Time
	// Packages, if any, are the only ones to check, beside the top-level repo and the catalog.
	Packages []string
	// Archives also downloads every archive, and checks its size and hash.
	Archives bool
	// Save names a file in which to record what was seen, and Since such a file to
	// compare with, which is how a rollback of the whole channel shows. They may be
	// one file. It is not signed, so keep it where the channel's host cannot write.
	Save, Since string

	// Concurrency, Timeout and CAFile are as in client.Options.
	Concurrency int
	Timeout     time.Duration
	CAFile      string
	// Progress, if set, is told how many packages are done. It starts again when
	// some are read once more. Calls come from several goroutines, one at a time.
	Progress func(done, total int)
}

// Severity says how much a finding matters.
type Severity string

// The severities, gravest first.
const (
	// Damage is a file that is forged, altered, rolled back or missing.
	Damage Severity = "damage"
	// Expiry is a role that has expired.
	Expiry Severity = "expiry"
	// Unreachable is a file for which the server did not answer.
	Unreachable Severity = "unreachable"
	// Hint is worth knowing, but nothing is wrong for clients that verify.
	Hint Severity = "hint"
)

// Finding is one thing that is wrong or worth knowing. Its text may come from the
// channel, so escape it before it reaches a terminal or a web page.
type Finding struct {
	Severity Severity
	// Kind is a word such as "missing", "altered" or "went_back", as in the command's
	// JSON. docs/audit.md explains each. Later versions may add more.
	Kind string
	// Package is empty for a file of the whole channel.
	Package string
	// File is relative to the channel.
	File string
	// Message is for people, and its wording may change.
	Message string
	// Repair is a command for the channel's operator, or empty if there is none.
	Repair string
}

// Report is the outcome of an audit.
type Report struct {
	// Findings come gravest first, then by package and file.
	Findings []Finding

	verdict error
}

// Err is the verdict of Run: nil if it found nothing but hints. Otherwise the gravest
// finding makes it client.ErrVerification (Damage), client.ErrExpired (Expiry) or
// client.ErrUnavailable (Unreachable), and its text quotes the first few.
func (r *Report) Err() error { return r.verdict }

// Run audits what channel.URL serves. It refuses channel.Mirrors, since one must not
// cover for the place under audit: audit each mirror as a channel of its own.
//
// What is wrong with the channel is in the report. An error means that there could
// be no audit, and is for example
//   - client.ErrInput for a wrong option, root or saved audit,
//   - client.ErrVerification if channel.Root itself was altered,
//   - client.ErrUnavailable if no channel answers at the URL,
//   - client.ErrNotFound if the channel proves that it lacks one of Options.Packages, or
//   - the context's.
func Run(ctx context.Context, channel client.Channel, options Options) (*Report, error) {
	if len(channel.Mirrors) > 0 {
		return nil, fault.Input.Errorf("an audit takes no mirrors; audit each one as a channel of its own")
	}
	network, err := transport.New(transport.Options{Concurrency: options.Concurrency, Timeout: options.Timeout, CAFile: options.CAFile})
	if err != nil {
		return nil, err
	}
	defer network.Close()
	full, err := auditor.Run(ctx, auditor.Options{
		Channel: channel.URL, Token: channel.Token, Root: channel.Root, Transport: network, Progress: options.Progress,
		At: options.At, Packages: options.Packages, Archives: options.Archives, Save: options.Save, Since: options.Since,
	})
	if err != nil {
		return nil, err
	}
	report := &Report{verdict: full.Err()}
	for _, f := range full.Findings {
		report.Findings = append(report.Findings, Finding{Severity(f.Severity), string(f.Kind), f.Package, f.File, f.Message, f.Repair})
	}
	return report, nil
}
