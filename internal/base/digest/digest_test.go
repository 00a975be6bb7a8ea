package digest

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func TestStreamsAndBytesAgree(t *testing.T) {
	const ofABC = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
	if got := Hex([]byte("abc")); got != ofABC {
		t.Errorf("abc gave %s", got)
	}
	long := strings.Repeat("abc", 50_000)
	if sum, size, err := Of(strings.NewReader(long)); fmt.Sprintf("%x", sum) != Hex([]byte(long)) || size != 150_000 || err != nil {
		t.Errorf("got %x, %d, %v", sum, size, err)
	}
	if _, _, err := Of(iotest.ErrReader(io.ErrUnexpectedEOF)); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("a broken stream gave %v", err)
	}
}
