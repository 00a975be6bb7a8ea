// Package condarc changes the channel_settings of a .condarc, and leaves every other line as it is.
// Begin at [Set].
package condarc

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	key = "channel_settings"
	// Auth is the name of the plugin's handler, and marks the entries that are ours.
	Auth = "tufshard"
)

// Entry sends the requests for a channel, or for a pattern of URLs, to an auth handler.
type Entry struct {
	Channel string `yaml:"channel"`
	Auth    string `yaml:"auth"`
	// ChannelsFile is tufshard's --channels.
	ChannelsFile string `yaml:"channels_file,omitempty"`
}

// file is a .condarc's text, and where channel_settings is in it.
type file struct {
	lines []string
	// doc has the comments around root.
	doc, root *yaml.Node
	// keyAt indexes root.Content, and is -1 if there is no such setting.
	keyAt int
}

func parse(content string) (*file, error) {
	var doc yaml.Node
	if err := yaml.Unmarshal([]byte(content), &doc); err != nil {
		return nil, err
	}
	f := &file{lines: slices.Collect(strings.Lines(content)), doc: &doc, root: &yaml.Node{Kind: yaml.MappingNode}, keyAt: -1}
	if len(doc.Content) > 0 && doc.Content[0].Tag != "!!null" {
		f.root = doc.Content[0]
	}
	if f.root.Kind != yaml.MappingNode {
		return nil, errors.New("it is not a map of settings")
	}
	for i := 0; i < len(f.root.Content); i += 2 {
		if f.root.Content[i].Value != key {
			continue
		}
		if value := f.root.Content[i+1]; f.keyAt >= 0 || value.Kind != yaml.SequenceNode && value.Tag != "!!null" {
			return nil, errors.New("its " + key + " is not one list")
		}
		f.keyAt = i
	}
	return f, nil
}

func (f *file) items() []*yaml.Node {
	if f.keyAt < 0 {
		return nil
	}
	return f.root.Content[f.keyAt+1].Content
}

func asOurs(item *yaml.Node) (entry Entry, ok bool) {
	err := item.Decode(&entry)
	return entry, err == nil && entry.Auth == Auth
}

// Ours returns the entries that Set has made.
func Ours(content string) (entries []Entry, _ error) {
	f, err := parse(content)
	if err != nil {
		return nil, err
	}
	for _, item := range f.items() {
		if entry, ok := asOurs(item); ok {
			entries = append(entries, entry)
		}
	}
	return entries, nil
}

// Set replaces our entries. They go last, since conda takes the last one that matches.
func Set(content string, entries []Entry) (string, error) {
	before, err := Ours(content)
	if err != nil || len(before)+len(entries) == 0 {
		return content, err
	}
	windows := strings.Contains(content, "\r\n")
	if content = strings.ReplaceAll(content, "\r\n", "\n"); content != "" && !strings.HasSuffix(content, "\n") {
		content += "\n"
	}
	f, err := inBlockStyle(content)
	if err != nil {
		return "", err
	}
	changed := f.with(entries)
	if after, err := Ours(changed); err != nil || !slices.Equal(after, entries) || theirs(changed) != theirs(content) {
		return "", errors.New("it is written in a way that tufshard cannot change; write its " + key + " as a plain list")
	}
	if windows {
		changed = strings.ReplaceAll(changed, "\n", "\r\n")
	}
	return changed, nil
}

// inBlockStyle rewrites a file that has its settings in {} or their list in [], which cannot be changed by lines.
func inBlockStyle(content string) (*file, error) {
	f, err := parse(content)
	if err != nil || f.root.Style != yaml.FlowStyle && (len(f.items()) == 0 || f.root.Content[f.keyAt+1].Style != yaml.FlowStyle) {
		return f, err
	}
	if len(f.root.Content) == 0 {
		return parse(strings.Replace(content, "{}\n", "", 1))
	}
	if f.root.Style = 0; f.keyAt >= 0 {
		f.root.Content[f.keyAt+1].Style = 0
	}
	return parse(encode(f.doc))
}

func encode[T any](value T) string {
	var out strings.Builder
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	_ = encoder.Encode(value) // Set checks the result
	return out.String()
}

// end is the index after the last line of what comes before a node, or before the end of the
// file. Comments and blank lines belong to what follows them.
func (f *file) end(next []*yaml.Node) int {
	end := len(f.lines)
	if len(next) > 0 {
		end = next[0].Line - 1
	}
	for ; end > 0; end-- {
		if line := strings.TrimSpace(f.lines[end-1]); line != "" && line[0] != '#' {
			break
		}
	}
	return end
}

func (f *file) with(entries []Entry) string {
	start, end, indent := len(f.lines), len(f.lines), "  "
	section, items, kept := []string{key + ":\n"}, f.items(), len(entries)
	if f.keyAt >= 0 {
		start, end = f.root.Content[f.keyAt].Line-1, f.end(f.root.Content[f.keyAt+2:])
		if comment := cmp.Or(f.root.Content[f.keyAt].LineComment, f.root.Content[f.keyAt+1].LineComment); comment != "" {
			section[0] = key + ":  " + comment + "\n"
		}
	}
	if len(items) > 0 {
		section, indent = slices.Clone(f.lines[start:end]), strings.Repeat(" ", f.root.Content[f.keyAt+1].Column-1)
	}
	for i, item := range slices.Backward(items) {
		if _, ok := asOurs(item); ok {
			section = slices.Delete(section, item.Line-1-start, min(f.end(items[i+1:]), end)-start)
		} else {
			kept++
		}
	}
	for _, entry := range entries {
		for line := range strings.Lines(encode([]Entry{entry})) {
			section = append(section, indent+line)
		}
	}
	if kept == 0 && !strings.Contains(section[0], "#") {
		section = section[1:]
	}
	return strings.Join(slices.Concat(f.lines[:start], section, f.lines[end:]), "")
}

// theirs is all that a file says, apart from our entries.
func theirs(content string) string {
	var all map[string]any
	_ = yaml.Unmarshal([]byte(content), &all)
	list, _ := all[key].([]any)
	delete(all, key)
	return fmt.Sprint(all, slices.DeleteFunc(list, func(item any) bool {
		entry, _ := item.(map[string]any)
		return entry["auth"] == Auth
	}))
}
