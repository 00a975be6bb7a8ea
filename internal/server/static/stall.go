package static

import (
	"io"
	"net/http"
	"slices"
	"time"
)

// dropStalled ends a request whose peer stops reading or sending. A limit on
// the whole request would instead cut off large archives on slow links.
func dropStalled(next http.Handler, limit time.Duration) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		if r.ContentLength != 0 {
			// This also bounds the server's draining of a body that nobody read.
			_ = control.SetReadDeadline(time.Now().Add(limit))
			r = r.WithContext(r.Context())
			r.Body = &watchedBody{r.Body, control, limit}
		}
		next.ServeHTTP(&watchedWriter{w, control, limit}, r)
		_ = control.SetWriteDeadline(time.Now().Add(limit)) // for the last flush
	})
}

type watchedBody struct {
	io.ReadCloser
	control *http.ResponseController
	limit   time.Duration
}

func (b *watchedBody) Read(buffer []byte) (int, error) {
	_ = b.control.SetReadDeadline(time.Now().Add(b.limit))
	n, err := b.ReadCloser.Read(buffer)
	if err == io.EOF { // the handler may now take as long as it likes
		_ = b.control.SetReadDeadline(time.Time{})
	}
	return n, err
}

type watchedWriter struct {
	http.ResponseWriter
	control *http.ResponseController
	limit   time.Duration
}

func (w *watchedWriter) Write(data []byte) (written int, err error) {
	defer func() { _ = w.control.SetWriteDeadline(time.Time{}) }()
	for chunk := range slices.Chunk(data, 64<<10) {
		_ = w.control.SetWriteDeadline(time.Now().Add(w.limit))
		n, err := w.ResponseWriter.Write(chunk)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}

// Unwrap lets http.ResponseController flush.
func (w *watchedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
