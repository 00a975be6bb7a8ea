package text

import "testing"

func TestControlCharactersAreEscaped(t *testing.T) {
	const hostile = "é\x1b[2J\u202e\r\n"
	if got, want := Line(hostile), `é\x1b[2J\u202e\r\n`; got != want {
		t.Errorf("Line = %q, want %q", got, want)
	}
	if got, want := Lines(hostile), `é\x1b[2J\u202e\r`+"\n"; got != want {
		t.Errorf("Lines = %q, want %q", got, want)
	}
}
