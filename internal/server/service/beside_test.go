package service

import (
	"context"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/store"
)

type slowStore struct{ store.Store }

func (s slowStore) Open(ctx context.Context, path string) (io.ReadCloser, error) {
	time.Sleep(50 * time.Millisecond)
	return s.Store.Open(ctx, path)
}

func TestRotationBesideUploads(t *testing.T) { rotateBesideUploads(started(t)) }

// rotateBesideUploads has uploads come faster than the command can plan a commit.
func rotateBesideUploads(f *fixture) {
	f.publish(upload("a", "1"))
	ctx, cancel := context.WithTimeout(f.t.Context(), time.Minute)
	defer cancel()
	var sent []api.Change
	// A plan can get through by luck, so first see that the service leaves a command its turn.
	err := f.Exclusively(ctx, func() error {
		sent = append(sent, f.send(upload("a", "2"), api.SendOptions{}))
		time.Sleep(500 * time.Millisecond)
		if state := must(f.admin.Change(ctx, sent[0].ID)).State; state != api.Queued {
			return fmt.Errorf("during a command's turn, a change became %s", state)
		}
		return nil
	})
	if err != nil {
		f.t.Fatal(err)
	}
	command, rotated := f.Open(slowStore{f.Store}), make(chan error, 1)
	go func() {
		_, err := rekey.Change(ctx, command, rekey.Request{Rotate: []string{"content"}}, &keyring.Offline{})
		rotated <- err
	}()
	for ; len(rotated) == 0; time.Sleep(40 * time.Millisecond) {
		sent = append(sent, f.send(upload(fmt.Sprint("p", len(sent)%4), fmt.Sprint(len(sent))), api.SendOptions{}))
	}
	if err := <-rotated; err != nil {
		f.t.Fatal(err)
	}
	for _, change := range sent {
		f.expect(change, api.Published, "")
	}
	f.audit(false)
}
