package ingest

import (
	"cmp"
	"encoding/binary"
	"hash/crc32"
	"hash/maphash"
	"slices"

	"github.com/tufshard/tufshard/internal/base/spill"
	"github.com/tufshard/tufshard/internal/codec/record"
)

const (
	memoryLimit = 16 << 20
	// buckets are the streams that may spill. Ten million records make each 16 MB.
	buckets = 256
	// subdirPrefix is the size of the subdir's number before each stored record.
	subdirPrefix = 4
)

// recordStore holds the input's records, in buckets by package name.
type recordStore struct {
	streams *spill.Streams
	subdirs []string
	names   [buckets]map[string]*nameInfo
	dropped map[location]bool

	// files finds a record by a hash of subdir and file name. Hashes that
	// collide take the next free number.
	files  map[uint64]location
	hash   func(subdir, file string) uint64
	buffer []byte
}

// location is an offset in a bucket, times the number of buckets, plus the bucket.
type location int64

func locate(bucket int, offset int64) location { return location(offset*buckets + int64(bucket)) }

// nameInfo is what is kept in memory for one name.
type nameInfo struct {
	name     string
	bucket   int
	sizes    []int // of its records, by subdir number
	removed  map[string][]string
	archives []Archive
}

func newRecordStore(options Options) *recordStore {
	seed := maphash.MakeSeed()
	return &recordStore{
		streams: spill.New(options.TempDir, cmp.Or(options.memory, memoryLimit)),
		dropped: map[location]bool{},
		files:   map[uint64]location{},
		hash: func(subdir, file string) uint64 {
			return maphash.String(seed, file) ^ maphash.String(seed, subdir)
		},
	}
}

func (s *recordStore) infoOf(name []byte) *nameInfo {
	bucket := int(crc32.ChecksumIEEE(name) % buckets)
	known := s.names[bucket][string(name)]
	if known == nil {
		if s.names[bucket] == nil {
			s.names[bucket] = map[string]*nameInfo{}
		}
		known = &nameInfo{name: string(name), bucket: bucket}
		s.names[bucket][known.name] = known
	}
	return known
}

// slot is the answer to a search for a file.
type slot struct {
	key    uint64
	found  bool
	at     location
	record record.Record
}

func (s *recordStore) find(subdir, file string) (slot, error) {
	for key := s.hash(subdir, file); ; key++ {
		at, taken := s.files[key]
		if !taken {
			return slot{key: key}, nil
		}
		itsSubdir, r, err := s.load(at)
		if err != nil || itsSubdir == subdir && r.FileName() == file {
			return slot{key, true, at, r}, err
		}
	}
}

func (s *recordStore) load(at location) (subdir string, r record.Record, err error) {
	bucket, offset := int(at%buckets), int64(at/buckets)
	// One read is enough for most records.
	data := make([]byte, min(1024, s.streams.Size(bucket)-offset))
	if err := s.streams.ReadAt(bucket, data, offset); err != nil {
		return "", r, err
	}
	if size := entrySize(data); size > len(data) {
		data = make([]byte, size)
		if err := s.streams.ReadAt(bucket, data, offset); err != nil {
			return "", r, err
		}
	}
	subdir, r = s.entry(data)
	return subdir, r, nil
}

func entrySize(data []byte) int { return subdirPrefix + record.StoredSize(data[subdirPrefix:]) }

func (s *recordStore) entry(data []byte) (subdir string, r record.Record) {
	return s.subdirs[binary.LittleEndian.Uint32(data)], record.FromStored(data[subdirPrefix:])
}

// put stores r in a free slot, and returns the size of its name's records in the subdir.
func (s *recordStore) put(free slot, subdir string, r record.Record) (int, error) {
	number := slices.Index(s.subdirs, subdir)
	if number < 0 {
		number, s.subdirs = len(s.subdirs), append(s.subdirs, subdir)
	}
	known := s.infoOf(r.Name())
	for len(known.sizes) <= number {
		known.sizes = append(known.sizes, 0)
	}
	s.buffer = r.AppendStored(binary.LittleEndian.AppendUint32(s.buffer[:0], uint32(number)))
	known.sizes[number] += len(s.buffer)
	s.files[free.key] = locate(known.bucket, s.streams.Size(known.bucket))
	return known.sizes[number], s.streams.Append(known.bucket, s.buffer)
}

// swap stores r in place of a slot's record.
func (s *recordStore) swap(old slot, subdir string, r record.Record) error {
	s.drop(old.at, subdir, old.record)
	_, err := s.put(old, subdir, r)
	return err
}

func (s *recordStore) drop(at location, subdir string, r record.Record) {
	s.dropped[at] = true
	s.infoOf(r.Name()).sizes[slices.Index(s.subdirs, subdir)] -= subdirPrefix + len(r.AppendStored(s.buffer[:0]))
}

// ends tells where the next record of each bucket will be.
func (s *recordStore) ends() (ends [buckets]location) {
	for bucket := range ends {
		ends[bucket] = locate(bucket, s.streams.Size(bucket))
	}
	return ends
}

// dropFrom forgets the records that were put since ends was called.
func (s *recordStore) dropFrom(ends [buckets]location) error {
	if ends == s.ends() {
		return nil
	}
	for key, at := range s.files {
		if at >= ends[at%buckets] {
			subdir, r, err := s.load(at)
			if err != nil {
				return err
			}
			s.drop(at, subdir, r)
			delete(s.files, key)
		}
	}
	return nil
}
