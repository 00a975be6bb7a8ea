package indexfile

import (
	"encoding/hex"
	"slices"

	flatbuffers "github.com/google/flatbuffers/go"

	"github.com/tufshard/tufshard/internal/consumer/query/indexfile/schema"
)

type offset = flatbuffers.UOffsetT

// Encoded is the blocks of one package.
type Encoded struct {
	summary, details []byte
	needs            []string
	records          int
}

// Encode makes blocks of the records that RecordsOf returned.
func Encode(records []Record) Encoded {
	b := builder{flatbuffers.NewBuilder(192 * (len(records) + 1))}
	var needs, constraints pool
	stored := b.offsets(list(len(records), func(i int) offset { return b.record(uint32(i), &records[i], &needs, &constraints) }))
	constrained := b.texts(constraints.texts)
	schema.DetailsStart(b.Builder)
	schema.DetailsAddConstraints(b.Builder, constrained)
	schema.DetailsAddRecords(b.Builder, stored)
	return Encoded{encodeSummary(records, &needs), b.finish(schema.DetailsEnd(b.Builder)), needs.texts, len(records)}
}

func encodeSummary(records []Record, needs *pool) []byte {
	b := builder{flatbuffers.NewBuilder(64 * (len(records) + len(needs.texts) + 1))}
	versions := b.texts(list(len(records), func(i int) string { return records[i].Version }))
	builds := b.texts(list(len(records), func(i int) string { return records[i].Build }))
	groups := b.offsets(list(len(needs.texts), func(i int) offset { return b.group(needs.texts[i], needs.users[i]) }))
	schema.SummaryStart(b.Builder)
	schema.SummaryAddVersions(b.Builder, versions)
	schema.SummaryAddBuilds(b.Builder, builds)
	schema.SummaryAddNeeds(b.Builder, groups)
	return b.finish(schema.SummaryEnd(b.Builder))
}

// pool numbers distinct strings, and notes which records use each.
type pool struct {
	texts     []string
	users     [][]uint32
	positions map[string]uint32
}

func (p *pool) add(user uint32, texts []string) []uint32 {
	if p.positions == nil {
		p.positions = map[string]uint32{}
	}
	return list(len(texts), func(i int) uint32 {
		position, known := p.positions[texts[i]]
		if !known {
			position = uint32(len(p.texts))
			p.positions[texts[i]], p.texts, p.users = position, append(p.texts, texts[i]), append(p.users, nil)
		}
		p.users[position] = append(p.users[position], user)
		return position
	})
}

// builder leaves out what is empty: its methods then return the offset 0.
type builder struct{ *flatbuffers.Builder }

func (b builder) record(position uint32, r *Record, needs, constraints *pool) offset {
	extras := list(len(r.Extras), func(i int) offset { return b.group(r.Extras[i].Name, needs.add(position, r.Extras[i].Depends)) })
	// A table's parts are built before the table is started.
	parts := [...]struct {
		add   func(*flatbuffers.Builder, offset)
		value offset
	}{
		{schema.RecordAddDepends, b.positions(needs.add(position, r.Depends))},
		{schema.RecordAddConstrains, b.positions(constraints.add(position, r.Constrains))},
		{schema.RecordAddFileName, b.CreateString(r.FileName)},
		{schema.RecordAddMd5, b.digest(r.MD5)},
		{schema.RecordAddSha256, b.digest(r.SHA256)},
		{schema.RecordAddLicense, b.text(r.License)},
		{schema.RecordAddLicenseFamily, b.text(r.LicenseFamily)},
		{schema.RecordAddNoarch, b.text(r.Noarch)},
		{schema.RecordAddFeatures, b.text(r.Features)},
		{schema.RecordAddTrackFeatures, b.text(r.TrackFeatures)},
		{schema.RecordAddPythonSitePackagesPath, b.text(r.PythonSitePackagesPath)},
		{schema.RecordAddFlags, b.texts(r.Flags)},
		{schema.RecordAddExtraDepends, b.offsets(extras)},
	}
	schema.RecordStart(b.Builder)
	schema.RecordAddBuildNumber(b.Builder, r.BuildNumber)
	schema.RecordAddSize(b.Builder, r.Size)
	schema.RecordAddTimestamp(b.Builder, r.Timestamp)
	for _, part := range parts {
		part.add(b.Builder, part.value)
	}
	return schema.RecordEnd(b.Builder)
}

func (b builder) group(name string, members []uint32) offset {
	storedName, storedMembers := b.CreateString(name), b.positions(members)
	schema.GroupStart(b.Builder)
	schema.GroupAddName(b.Builder, storedName)
	schema.GroupAddMembers(b.Builder, storedMembers)
	return schema.GroupEnd(b.Builder)
}

func (b builder) entries(entries []Entry) offset {
	return b.offsets(list(len(entries), func(i int) offset {
		entry := &entries[i]
		name, shard := b.CreateString(entry.Name), offset(0)
		isPackage := entry.details != block{}
		if isPackage {
			shard = b.CreateByteVector(entry.Shard[:])
		}
		schema.EntryStart(b.Builder)
		if isPackage {
			schema.EntryAddDetails(b.Builder, entry.details.create(b.Builder))
		}
		schema.EntryAddBlock(b.Builder, entry.block.create(b.Builder))
		schema.EntryAddName(b.Builder, name)
		schema.EntryAddShard(b.Builder, shard)
		schema.EntryAddRecords(b.Builder, uint32(entry.Records))
		return schema.EntryEnd(b.Builder)
	}))
}

func (b builder) text(s string) offset {
	if s == "" {
		return 0
	}
	return b.CreateSharedString(s)
}

func (b builder) digest(digits string) offset {
	if digits == "" {
		return 0
	}
	sum, _ := hex.AppendDecode(make([]byte, 0, 32), []byte(digits)) // RecordsOf wrote the digits
	return b.CreateByteVector(sum)
}

func (b builder) texts(texts []string) offset {
	return b.offsets(list(len(texts), func(i int) offset { return b.CreateSharedString(texts[i]) }))
}

func (b builder) offsets(items []offset) offset { return vector(b, items, b.PrependUOffsetT) }

func (b builder) positions(items []uint32) offset { return vector(b, items, b.PrependUint32) }

func vector[T ~uint32](b builder, items []T, prepend func(T)) offset {
	if len(items) == 0 {
		return 0
	}
	b.StartVector(flatbuffers.SizeUint32, len(items), flatbuffers.SizeUint32)
	for _, item := range slices.Backward(items) {
		prepend(item)
	}
	return b.EndVector(len(items))
}

func (b builder) finish(root offset) []byte {
	b.Finish(root)
	return b.FinishedBytes()
}
