package transport

import (
	"bytes"
	"errors"
	"io"
	"net"
	"testing"
)

func TestBatchedWritesArriveWholeAndInOrder(t *testing.T) {
	near, far := net.Pipe()
	conn, buffer := &batchedConn{Conn: near}, make([]byte, 3)
	defer conn.Close()
	var want []byte
	for i := range 1000 {
		buffer[i%3] = byte(i) // a writer may use its buffer again
		if _, err := conn.Write(buffer); err != nil {
			t.Fatal(err)
		}
		want = append(want, buffer...)
	}
	got := make([]byte, len(want))
	if _, err := io.ReadFull(far, got); err != nil || !bytes.Equal(got, want) {
		t.Errorf("got other bytes: %v", err)
	}
}

func TestAServerThatReadsNothingLosesItsConnection(t *testing.T) {
	near, _ := net.Pipe()
	conn := &batchedConn{Conn: near}
	var err error
	for range 3 {
		_, err = conn.Write(make([]byte, maxBatch))
	}
	if !errors.Is(err, errNotReading) {
		t.Fatalf("got %v", err)
	}
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("a reader got %v", err)
	}
}
