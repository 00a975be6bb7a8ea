package query_test

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/internal/consumer/query"
	"github.com/tufshard/tufshard/internal/consumer/query/indexfile"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/reader/channel/channeltest"
)

const (
	linux  = "linux-64"
	noarch = "noarch"
)

var record = publishtest.NewRecord

func must[T any](value T, err error) T { return publishtest.Must(value, err) }

type world struct {
	*channeltest.Channel
	t       *testing.T
	options query.Options
}

func emptyWorld(t *testing.T) *world {
	t.Parallel()
	return &world{channeltest.New(t), t, query.Options{Subdirs: []string{linux}}}
}

func newWorld(t *testing.T) *world {
	w := emptyWorld(t)
	w.Add(record(linux, "ssl", "1.1.1w"), record(linux, "ssl", "3.10"), record(linux, "ssl", "3.9"), record("win-64", "ssl", "4"),
		record(linux, "app", "1", "ssl >=1.1.1,<1.1.2a"), record(noarch, "app", "2", "ssl >=3"), record(linux, "app", "3", "ssl-extra"),
		record(linux, "lib", "1", "SSL", "__glibc >=2.17"), record(linux, "odd", "1", "ssl >=>"), record("win-64", "winonly", "1"))
	return w
}

// ask takes a question like "search ssl <3".
func (w *world) ask(question string, q query.Question, each func()) (matches []query.Match, err error) {
	command, spec, _ := strings.Cut(question, " ")
	q.Options, q.Spec = w.options, must(matchspec.Parse(spec))
	opened := w.Connect()
	defer opened.Close()
	err = map[string]func(context.Context, *channel.Channel, query.Question, query.Answer) error{
		"search": query.Search, "whoneeds": query.WhoNeeds,
	}[command](w.t.Context(), opened, q, func(batch []query.Match) error {
		if matches = append(matches, batch...); each != nil {
			each()
		}
		return nil
	})
	return matches, err
}

// answers checks an answer, and that the messages hold note, or are empty if it is.
func (w *world) answers(question, want, note string) {
	w.t.Helper()
	matches, err := w.ask(question, query.Question{}, nil)
	var got []string
	for _, m := range matches {
		got = append(got, m.Name+"-"+m.Version)
	}
	if notes := w.Notes(); err != nil || strings.Join(got, " ") != want || !strings.Contains(notes, note) || note == "" && notes != "" {
		w.t.Errorf("%s: got %v, %v and the notes %q; want %q and %q", question, got, err, notes, want, note)
	}
}

func (w *world) fails(question string, kind error) {
	w.t.Helper()
	if _, err := w.ask(question, query.Question{}, nil); !errors.Is(err, kind) {
		w.t.Errorf("%s: got %v, want %v", question, err, kind)
	}
}

// disagreement compares the answers with and without the index, brief and whole.
func (w *world) disagreement(question string) (matches int, _ error) {
	want, wantErr := w.ask(question, query.Question{NoIndex: true, Whole: true}, nil)
	for _, whole := range []bool{true, false} {
		got, err := w.ask(question, query.Question{Whole: whole}, nil)
		if !reflect.DeepEqual(got, want) || fmt.Sprint(err) != fmt.Sprint(wantErr) {
			return 0, fmt.Errorf("%s: %d matches and %s with the index, %d and %s without", question, len(got), fmt.Sprint(err), len(want), fmt.Sprint(wantErr))
		}
		for i := range want {
			want[i].Record = nil
		}
	}
	return len(want), nil
}

func (w *world) update(selectors ...string) ([]query.Report, error) {
	channel := w.Connect()
	defer channel.Close()
	return query.Update(w.t.Context(), channel, w.options, selectors)
}

func (w *world) index(selectors ...string) query.Report { return must(w.update(selectors...))[0] }

func (w *world) indexPath(subdir string) string {
	return w.Connect().SearchIndex(subdir, indexfile.SchemaVersion).Path
}
