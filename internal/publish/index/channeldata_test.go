package index_test

import (
	"bytes"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/treetest"
)

func TestChanneldataFollowsItsSetting(t *testing.T) {
	c := publishtest.New(t)
	publish := func(subdir, name, version, more string) {
		input := fmt.Sprintf(`{"info":{"subdir":%q},"packages.conda":{"%s-%s-0.conda":{"name":%[2]q,"version":%[3]q,"build":"0","build_number":0%s}}}`, subdir, name, version, more)
		treetest.Checked(release.Publish(t.Context(), c.Publisher, publishtest.Read(t, treetest.WriteInput(t, "repodata.json", input)), release.AddOptions{}))(t)
	}
	c.Config.ChanneldataJSON = true
	publish(treetest.Linux, "lib", "10", `,"license":"MIT","timestamp":1700000000000,"run_exports":{"weak":["lib"]}`)
	publish(treetest.Noarch, "lib", "9", `,"license":"GPL","timestamp":1700000009000,"run_exports":{}`)
	c.Put(layout.Channeldata, bytes.ReplaceAll(c.File(layout.Channeldata), []byte("MIT"), []byte("forged")))
	publish(treetest.Noarch, "app", "1", "")
	const want = `{"channeldata_version":1,"packages":{"app":{"run_exports":{},"subdirs":["noarch"],"timestamp":0,"version":"1"},` +
		`"lib":{"license":"MIT","run_exports":{"10":{"weak":["lib"]}},"subdirs":["linux-64","noarch"],"timestamp":1700000009,"version":"10"}},"subdirs":["linux-64","noarch"]}`
	check := func() {
		t.Helper()
		if got := regexp.MustCompile(`"tufshard_basis":"\w+",`).ReplaceAllString(string(c.File(layout.Channeldata)), ""); got != want {
			t.Errorf("got %s", got)
		}
	}
	check()
	c.Put(layout.Channeldata, []byte("damaged"))
	treetest.Checked(repair.Reindex(t.Context(), c.Publisher, repair.ReindexOptions{}))(t)
	check()

	// What has not changed is not read.
	treetest.Succeed(t, os.Remove(treetest.File(c, treetest.ShardFile(t, c, treetest.Linux, "lib"))))
	publish(treetest.Noarch, "app", "0.1", "")
	check()

	c.Config.ChanneldataJSON = false
	treetest.Succeed(t, release.Finish(t.Context(), c.Publisher))
	if _, err := os.Stat(treetest.File(c, layout.Channeldata)); err == nil {
		t.Error("it stays when the setting is off")
	}
}

func TestAnOperatorsOwnChanneldataIsNotLostInSilence(t *testing.T) {
	c := publishtest.New(t)
	own := []byte(`{"channeldata_version":1,"packages":{"lib":{"summary":"mine"}}}`)
	for _, on := range []bool{false, true, false} {
		c.Put(layout.Channeldata, own)
		c.Config.ChanneldataJSON = on
		treetest.Succeed(t, release.Finish(t.Context(), c.Publisher))
		if stored, _ := os.ReadFile(treetest.File(c, layout.Channeldata)); bytes.Equal(stored, own) == on {
			t.Errorf("with the setting %v, the file is %q", on, stored)
		}
	}
	if warnings := c.Warnings(); len(warnings) != 1 || !strings.Contains(warnings[0], "is replaced") {
		t.Errorf("the warnings are %q", warnings)
	}
}
