package delivery

import (
	"context"
	"crypto/sha256"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// Round is the deliveries for one view of a channel. It is safe for concurrent use.
type Round struct {
	*Channel
	// Now is the time by which max-age is judged.
	Now time.Time
	// Revalidate asks the server whatever max-age says. PastCaches asks caches on the way to stand aside.
	Revalidate, PastCaches bool

	// plainBins says that the server has no compressed copies of bins.
	plainBins atomic.Bool
	// waiting and parcels count the bytes of large replies, and of parcels, that came before they were needed.
	waiting, parcels atomic.Int64
}

// Bin is the trust.Source of the top-level repo's bins. It prefers their compressed copies.
func (r *Round) Bin(ctx context.Context, file trust.File, accept func([]byte) error) error {
	if r.Offline {
		return fmt.Errorf("%s: %w", file.Role, errOffline)
	}
	var bin []byte
	offer := func(body []byte) (err error) {
		if err = accept(body); err == nil {
			bin = body
		}
		return err
	}
	plain := transport.Request{Path: layout.Top.Dir() + "/" + file.Name(), Limit: file.Limit, Inspect: func(body []byte) error {
		return Decoding(func() error { return offer(body) })
	}}
	compressed := transport.Request{Path: layout.Compressed(plain.Path), Limit: file.Limit, Inspect: func(body []byte) error {
		return Decoding(func() error {
			decompressed, err := zst.Decompress(body, file.Limit)
			if err != nil {
				return fault.Verification.Errorf("%s refused: %w", file.Role, err)
			}
			return offer(decompressed)
		})
	}}
	err := r.Sites.Try(ctx, func(site *transport.Site, fresh bool) error {
		plain.Fresh, compressed.Fresh = fresh, fresh
		return r.getBin(ctx, site, compressed, plain)
	})
	if err == nil {
		r.Content.Keep(sha256.Sum256(bin), bin)
	}
	return err
}

func (r *Round) getBin(ctx context.Context, site *transport.Site, compressed, plain transport.Request) error {
	probing := compressed.Fresh || !r.plainBins.Load()
	if probing {
		if _, err := site.Get(ctx, compressed); !transport.Missing(err) {
			return err
		}
	}
	_, err := site.Get(ctx, plain)
	if err == nil && probing && !r.plainBins.Swap(true) {
		state := r.Copies.Of(layout.Top).State
		state.HasZst = cache.Probed(false, r.Now)
		r.Copies.KeepState(layout.Top, state)
	}
	return err
}
