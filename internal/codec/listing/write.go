package listing

import (
	"bufio"
	"io"
	"iter"
	"maps"

	"github.com/tufshard/tufshard/internal/base/spill"
)

// Memory is how much Write holds back before it uses a file.
const Memory = 16 << 20

// Write streams a file, and ranges over shards once.
func (k Kind) Write(w io.Writer, info Info, shards iter.Seq2[Shard, error]) error {
	out := writer{Writer: bufio.NewWriterSize(w, 64<<10), later: spill.New("", Memory), streams: map[Section]int{}}
	defer out.later.Close()
	frame, err := k.Frame(info, maps.Keys(out.streams))
	if err != nil {
		return err
	}
	for before, section := range frame {
		_, err := out.WriteString(before)
		if stream, used := out.streams[section]; section == conda {
			err = out.writeShards(k, shards)
		} else if used {
			_, err = io.Copy(out, out.later.Reader(stream))
		}
		if err != nil {
			return err
		}
	}
	return out.Flush()
}

type writer struct {
	*bufio.Writer
	// later holds the sections that wait their turn.
	later   *spill.Streams
	streams map[Section]int
}

func (w writer) writeShards(k Kind, shards iter.Seq2[Shard, error]) error {
	texts := Texts{}
	for s, err := range shards {
		if err != nil {
			return err
		}
		k.Append(texts, s)
		for section, text := range texts {
			// The last byte stays, so that the next entry gets its comma.
			last := len(text) - 1
			if err := w.put(section, text[:last]); err != nil {
				return err
			}
			texts[section] = append(text[:0], text[last])
		}
	}
	for section, text := range texts {
		if err := w.put(section, text); err != nil {
			return err
		}
	}
	return nil
}

func (w writer) put(section Section, text []byte) error {
	if section == conda {
		_, err := w.Write(text)
		return err
	}
	if _, used := w.streams[section]; !used {
		w.streams[section] = len(w.streams)
	}
	return w.later.Append(w.streams[section], text)
}
