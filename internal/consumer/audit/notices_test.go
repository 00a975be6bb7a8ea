package audit_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/notices"
	"github.com/tufshard/tufshard/internal/publish"
)

func TestNoticesMustBeSigned(t *testing.T) {
	c := newChannel(t)
	c.write(layout.Notices, []byte(`{"notices":[]}`))
	expect(t, c.audit(), "hint stray notices.json")
	c.write(layout.Notices, make([]byte, notices.MaxSize+1))
	expect(t, c.audit(), "hint stray notices.json")
	c.Post("first")
	first := c.read(layout.Notices)
	c.Post("second")
	expect(t, c.audit())
	c.write(layout.Notices, first)
	expect(t, c.audit(), "hint behind notices.json")
	c.write(layout.Notices, nil)
	expect(t, c.audit(), "hint behind notices.json")
	c.write(layout.Notices, bytes.Replace(first, []byte("first"), []byte("fraud"), 1))
	expect(t, c.audit(), "damage altered notices.json")
	c.SignNotices(`{"notices":[{"message":"\u001b[2J"}]}`)
	if err := c.audit().Err(); err == nil || !strings.Contains(err.Error(), "visible text") {
		t.Errorf("a signed escape gives %v", err)
	}
}

func TestRunExportsAreHeldToTheShards(t *testing.T) {
	c := newChannel(t)
	path := layout.RunExports(noarch)
	put := func(text []byte) {
		c.write(path, text)
		c.write(layout.Compressed(path), zst.Compress(text))
	}
	earlier := c.read(path)
	c.addArchive(100)
	expect(t, c.audit())
	put(bytes.Replace(c.read(path), []byte(`"weak":["`), []byte(`"weak":["malware","`), 1))
	expect(t, c.audit(), "damage altered "+path, "damage altered "+path+".zst")
	put(earlier)
	expect(t, c.audit(), "hint behind "+path, "hint behind "+path+".zst")
	c.write(path, nil)
	c.write(layout.Compressed(path), nil)
	expect(t, c.audit())
}

func TestAnOperatorsOwnRunExportsAreAHint(t *testing.T) {
	c := newChannel(t, func(o *publish.InitOptions) { o.Config.RepodataJSON = false }) // as in an earlier release, it writes none
	path, own := layout.RunExports(noarch), []byte(`{"info":{"subdir":"noarch"},"packages":{}}`)
	c.write(path, own)
	c.write(layout.RunExports("osx-64"), own)
	expect(t, c.audit(), "hint stray "+path)
	// The first release that writes it signs its index a moment earlier.
	c.Config.RepodataJSON = true
	c.addArchive(100)
	c.write(path, own)
	expect(t, c.audit(), "hint stray "+path)
}
