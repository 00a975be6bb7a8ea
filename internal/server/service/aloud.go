package service

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/server/service/api"
)

const (
	maxReasonPhrase = 500
	// linger is how long a refused sender may go on before its connection is cut.
	linger = 30 * time.Second
)

// failAloud is fail for upload tools. The quetz and artifactory uploaders print only the status line,
// so the reason goes there too. net/http cannot write one, and HTTP/2 has none.
func (c *channel) failAloud(w http.ResponseWriter, r *http.Request, err error) {
	answer := c.refusalFor(w, r, err)
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		_ = reply(w, answer.status, api.Problem{Error: answer.message})
		return
	}
	defer conn.Close()
	whole := &recorder{Response: http.Response{Header: w.Header(), ProtoMajor: 1, ProtoMinor: 1, Close: true}}
	_ = reply(whole, answer.status, api.Problem{Error: answer.message})
	whole.Status = fmt.Sprintf("%s: %.*s", http.StatusText(answer.status), maxReasonPhrase, strings.Map(printableASCII, answer.message))
	whole.Body, whole.ContentLength = io.NopCloser(&whole.Buffer), int64(whole.Len())
	_ = conn.SetDeadline(time.Now().Add(linger))
	if whole.Response.Write(conn) == nil {
		// To close on a body that is still coming would reset the connection, and lose the answer.
		_, _ = io.CopyN(io.Discard, conn, c.Config.Service.MaxUpload.Bytes)
	}
}

// printableASCII keeps a name from an upload from ending the status line.
func printableASCII(r rune) rune {
	if r < ' ' || r > '~' {
		return ' '
	}
	return r
}
