package record

import "encoding/binary"

// storedHeader is the fields' length, nameAt, v3 and the file name's length.
const storedHeader = 4 + 4 + 1 + 1

// AppendStored appends r in a form for this process's own temporary files.
func (r Record) AppendStored(dst []byte) []byte {
	dst = binary.LittleEndian.AppendUint32(dst, uint32(len(r.fields)))
	dst = binary.LittleEndian.AppendUint32(dst, r.nameAt)
	dst = append(dst, r.v3, byte(len(r.fileName)))
	return append(append(dst, r.fileName...), r.fields...)
}

// StoredSize is the size of the stored record that starts with prefix.
func StoredSize(prefix []byte) int {
	return storedHeader + int(prefix[9]) + int(binary.LittleEndian.Uint32(prefix))
}

// FromStored trusts that data starts with what AppendStored wrote, and refers to it.
func FromStored(data []byte) Record {
	fields, end := storedHeader+int(data[9]), StoredSize(data)
	return Record{
		fileName: string(data[storedHeader:fields]),
		fields:   data[fields:end:end],
		nameAt:   binary.LittleEndian.Uint32(data[4:]),
		v3:       data[8],
	}
}
