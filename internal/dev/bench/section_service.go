package bench

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	verifying "github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/dev/load"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/config"
)

const (
	serviceRate  = 60
	serviceLimit = 2 * time.Second
	topRate      = 8000
)

// serviceSection runs the service with its default settings, repodata.json
// included. The senders and readers share the machine with it.
func serviceSection(r *run) (err error) {
	c, err := r.big()
	if err != nil {
		return err
	}
	l, stop, err := r.startService(c)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stop()) }()

	rows := [][]string{{"Releases a second", "For", "Accepted", "Median", "99th percentile", "Slowest", "Failures"}}
	releases, sent, highest := load.Releases(c.config, c.config.Names/2), 0, 0
	for l.Rate, l.Duration = serviceRate, r.ServiceTime; l.Rate <= topRate; l.Rate, l.Duration = l.Rate*3/2, r.ServiceTime/4 {
		r.notef("%d releases a second for %s", l.Rate, l.Duration)
		l.Release = func(n int) synth.Record { return releases(sent + n) }
		result := l.Run(r.ctx)
		sent += l.Rate * int(l.Duration.Seconds()+1)
		delay := func(p float64) figure { return figure{value: result.Percentile(p).Seconds(), unit: inSeconds} }
		rows = append(rows, []string{fmt.Sprint(l.Rate), l.Duration.String(), fmt.Sprint(len(result.Accepted)),
			delay(50).String(), delay(99).String(), delay(100).String(), fmt.Sprint(len(result.Failures))})
		if l.Rate == serviceRate {
			got := delay(99)
			got.err = result.Err()
			r.target(fmt.Sprintf("service, %d releases a second: 99th percentile until fetch sees one", l.Rate), got, serviceLimit.Seconds())
		}
		if result.Err() != nil || result.Percentile(99) > serviceLimit {
			break
		}
		highest = l.Rate
	}
	r.printTable("The service: from a release's upload until fetch returns it", rows)
	r.target("service: the highest rate held, in releases a second", figure{value: float64(highest), unit: asCount}, noTarget)
	return nil
}

func (r *run) startService(c *channel) (l load.Load, stop func() error, err error) {
	root, err := os.ReadFile(c.root())
	if err == nil {
		err = setRepodataJSON(c, true)
	}
	if err != nil {
		return l, nil, err
	}
	created, err := r.tufshard("token", "create", "bench", "--scope", "*", "--repo", c.dir)
	if err != nil {
		return l, nil, err
	}
	log, err := os.Create(filepath.Join(r.scratch, "service.log"))
	if err != nil {
		return l, nil, err
	}
	defer log.Close()
	process := &load.Process{Program: r.program("tufshard"), Repo: c.dir, Log: log}
	if err := process.Start(r.ctx); err != nil {
		return l, nil, err
	}
	l.Patience = time.Minute
	if l.Service, err = api.NewClient(process.URL, strings.TrimSpace(created.stdout), nil); err == nil {
		l.Reader, err = verifying.New(verifying.Options{}, verifying.Channel{URL: process.URL, Root: root})
	}
	if err != nil {
		return l, nil, errors.Join(err, process.Stop())
	}
	return l, func() error { return errors.Join(l.Reader.Close(), process.Stop(), setRepodataJSON(c, false)) }, nil
}

func setRepodataJSON(c *channel, on bool) error {
	file, setting := filepath.Join(c.dir, config.FileName), func(on bool) []byte { return fmt.Append(nil, "repodata_json = ", on) }
	text, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	return os.WriteFile(file, bytes.Replace(text, setting(!on), setting(on), 1), 0o644)
}
