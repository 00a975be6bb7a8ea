package record

import (
	"errors"
	"fmt"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
)

// Limits on decoded files. conda's own are 16 and 128 MiB.
const (
	MaxShardSize = 128 << 20
	MaxIndexSize = 256 << 20
	MaxInfoSize  = 1 << 20
)

// MaxShardFile is the longest compressed shard that clients take.
const MaxShardFile = 64 << 20

// Info is the info object of an index or of repodata.json.
type Info struct {
	Subdir, BaseURL, ShardsBaseURL, CreatedAt string
	Extra                                     []byte
}

// SplitInfo reads a canonical map. Extra gets its other members as JSON.
func SplitInfo(value msgpack.Value) (info Info, err error) {
	if _, _, err := open(value, msgpack.Map); err != nil {
		return Info{}, err
	}
	known := map[string]*string{"subdir": &info.Subdir, "base_url": &info.BaseURL,
		"shards_base_url": &info.ShardsBaseURL, "created_at": &info.CreatedAt}
	for key, member := range value.Members() {
		switch field := known[string(key)]; {
		case field == nil:
			info.Extra = append(msgpack.AppendQuoted(append(info.Extra, ','), key), ':')
			info.Extra = msgpack.AppendJSON(info.Extra, member)
		case member.Kind() == msgpack.String:
			*field = string(member.Bytes())
		case field != &info.CreatedAt: // early writers gave the time as a number
			return Info{}, fmt.Errorf("%q %w", key, mustBe("a string", member))
		}
	}
	if info.Extra != nil {
		info.Extra[0] = '{'
		info.Extra = append(info.Extra, '}')
	}
	return info, nil
}

// ReadIndex reads an uncompressed index of any tool. It calls entry for each
// name, which refers to data and is unchecked.
func ReadIndex(data []byte, entry func(name []byte, sum [32]byte, gone bool) error) (info Info, err error) {
	hasShards := false
	err = readFile(data, map[string]func(msgpack.Value) (msgpack.Value, error){
		"version": readIndexVersion,
		"info": func(data msgpack.Value) (rest msgpack.Value, err error) {
			info, rest, err = readInfo(data)
			return rest, err
		},
		"shards": func(data msgpack.Value) (msgpack.Value, error) {
			hasShards = true
			return readEntries(data, entry)
		},
	})
	if err == nil && !hasShards {
		err = errors.New(`it lacks "shards"`)
	}
	return info, err
}

func readIndexVersion(data msgpack.Value) (msgpack.Value, error) {
	value, rest, err := data.Cut()
	if version, _ := value.Int(); err == nil && version != 1 {
		return nil, errors.New("only version 1 is known; a newer tufshard may read it")
	}
	return rest, err
}

func readInfo(data msgpack.Value) (Info, msgpack.Value, error) {
	value, rest, err := data.Cut()
	if err != nil {
		return Info{}, nil, err
	}
	if len(value) > MaxInfoSize {
		return Info{}, nil, fmt.Errorf("it is over the limit of %d bytes", MaxInfoSize)
	}
	if value, err = new(msgpack.Builder).FromMsgpack(value); err != nil {
		return Info{}, nil, err
	}
	info, err := SplitInfo(value)
	return info, rest, err
}

func readEntries(data msgpack.Value, entry func(name []byte, sum [32]byte, gone bool) error) (msgpack.Value, error) {
	return eachMember(data, func(name []byte, data msgpack.Value) (msgpack.Value, error) {
		value, rest, err := data.Cut()
		if err != nil {
			return nil, err
		}
		var sum [32]byte
		gone := value.Kind() == msgpack.Nil
		if !gone && readDigest(sum[:], value) != nil {
			return nil, fmt.Errorf("the entry of %.80q is not a SHA-256", name)
		}
		return rest, entry(name, sum, gone)
	})
}
