package condarc

import (
	"slices"
	"strings"
	"testing"
)

var entries = []Entry{{Channel: "https://conda.test/main", Auth: Auth}, {Channel: "https://conda.test/main/*", Auth: Auth, ChannelsFile: "/a: #b"}}

func set(t *testing.T, content string, entries []Entry) string {
	t.Helper()
	changed, err := Set(content, entries)
	if got, _ := Ours(changed); err != nil || !slices.Equal(got, entries) {
		t.Fatalf("%q became %q: %v", content, changed, err)
	}
	return changed
}

func TestUndoGivesBackEveryByte(t *testing.T) {
	for _, content := range []string{
		"",
		"# only a comment\n",
		"---\nchannels:   [ a,  b ]  # mine\n\n\nssl_verify: yes\n",
		"channels:\r\n- a\r\n",
		"channel_settings:\n- channel: other  # theirs\n  auth: token\n\n# about the next\nsolver: classic\n",
		"a: 1\nchannel_settings:  #!final\n    -   channel: other\n        user: |\n          two\n          lines\n# the end\n",
	} {
		changed := set(t, content, entries)
		if again := set(t, changed, entries); again != changed {
			t.Errorf("a second run made %q of %q", again, changed)
		}
		if undone := set(t, changed, nil); undone != content {
			t.Errorf("%q came back as %q", content, undone)
		}
		if strings.Contains(content, "\r") && strings.Count(changed, "\r\n") != strings.Count(changed, "\n") {
			t.Errorf("%q has two kinds of line end", changed)
		}
	}
}

func TestOtherWaysOfWritingIt(t *testing.T) {
	for content, kept := range map[string]string{
		"{}\n":                           "",
		"solver: classic":                "solver: classic\n",
		"channel_settings: []\na: 1":     "a: 1\n",
		"channel_settings:\na: 1\n":      "a: 1\n",
		"channel_settings: []  # keep\n": "channel_settings:  # keep\n",
		"# head\n\nchannel_settings: [{channel: other}]\n\n# foot\n": "# head\n\nchannel_settings:\n  - {channel: other}\n\n# foot\n",
		"{a: 1}":                                 "a: 1\n",
		"channel_settings: [{channel: other}]\n": "channel_settings:\n  - {channel: other}\n",
		"channel_settings:\n- auth: tufshard\n  channel: old\n# theirs\n- channel: other\n": "channel_settings:\n# theirs\n- channel: other\n",
	} {
		changed := set(t, content, entries)
		if undone := set(t, changed, nil); undone != kept || strings.LastIndex(changed, "other") > strings.Index(changed, Auth) {
			t.Errorf("%q became %q and then %q", content, changed, undone)
		}
	}
}

func TestWhatCannotBeChangedIsRefused(t *testing.T) {
	for _, content := range []string{"- a list\n", "a: [\n", "channel_settings: text\n", "channel_settings: []\nchannel_settings: []\n", "a: 1\n...\n",
		"base: &b {channel_settings: [{channel: other}]}\n<<: *b\n"} {
		if changed, err := Set(content, entries); err == nil {
			t.Errorf("%q became %q", content, changed)
		}
	}
}
