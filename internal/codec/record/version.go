package record

import (
	"bytes"
	"strconv"
)

// isVersion reports whether v is [EPOCH!]RELEASE[+LOCAL], as every client can read it.
func isVersion(v []byte) bool {
	if epoch, rest, found := bytes.Cut(v, []byte("!")); found {
		if _, err := strconv.ParseUint(string(epoch), 10, 64); err != nil {
			return false
		}
		v = rest
	}
	if bytes.IndexByte(v, '-') >= 0 && bytes.IndexByte(v, '_') >= 0 {
		return false // a dash may stand for an underscore, but not beside one
	}
	release, local, found := bytes.Cut(v, []byte("+"))
	return isSegments(release) && (!found || isSegments(local))
}

// isSegments accepts letters and digits with single separators between them,
// and one underscore or dash at the end, as in OpenSSL's 1.1.1_.
func isSegments(v []byte) bool {
	length, digitsFrom := 0, 0
	for i, c := range v {
		switch {
		case '0' <= c && c <= '9':
			if i-digitsFrom >= 19 {
				if _, err := strconv.ParseUint(string(v[digitsFrom:i+1]), 10, 64); err != nil {
					return false
				}
			}
			length++
		case 'a' <= c|0x20 && c|0x20 <= 'z':
			length, digitsFrom = length+1, i+1
		case i > 0 && i == len(v)-1:
			return c == '_' || c == '-'
		case length > 0 && (c == '.' || c == '_' || c == '-'):
			length, digitsFrom = 0, i+1
		default:
			return false
		}
	}
	return length > 0
}
