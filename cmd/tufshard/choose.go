package main

import (
	"cmp"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/location"
	"github.com/tufshard/tufshard/internal/state/remembered"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// This file turns --channel, --root and the remembered channels into the channels that a command reads.

const maxTokenSize = 16 << 10

// chosenChannel has no name unless it is a remembered one.
type chosenChannel struct {
	client.Channel
	name, baseURL, tokenFile string
}

// fallback says which remembered channels a command takes if none is named.
type fallback bool

const (
	theOnlyOne fallback = false
	everyOne   fallback = true
)

func loadRemembered(c *cli.Context) ([]remembered.Channel, error) {
	files, err := remembered.Find(c.String("channels"))
	if err != nil {
		return nil, err
	}
	return files.Load()
}

func fromRemembered(r remembered.Channel) chosenChannel {
	return chosenChannel{client.Channel{URL: r.URL, Root: []byte(r.Root), Mirrors: r.Mirrors, RequireOwned: r.RequireOwned}, r.Name, r.BaseURL, r.TokenFile}
}

func namesChannels(c *cli.Context) bool { return len(flagOrEnv(c, "channel", "TUFSHARD_CHANNEL")) > 0 }

func chooseChannels(c *cli.Context, unnamed fallback) (channels []chosenChannel, err error) {
	if namesChannels(c) || len(flagOrEnv(c, "root", "TUFSHARD_ROOT")) > 0 {
		channels, err = namedChannels(c)
	} else {
		channels, err = defaultChannels(c, unnamed)
	}
	if err != nil {
		return nil, err
	}
	// With several channels, or another one in TUFSHARD_CHANNEL, the environment does not say whose token it holds.
	forAnother := channels[0].name != "" && c.IsSet("channel") && os.Getenv("TUFSHARD_CHANNEL") != ""
	if len(channels) == 1 && !forAnother && channels[0].tokenFile == "" {
		channels[0].Token = strings.TrimSpace(os.Getenv("TUFSHARD_CHANNEL_TOKEN"))
	}
	err = cmp.Or(
		perChannel(c, "mirror", channels, func(one *chosenChannel, url string) { one.Mirrors = append(one.Mirrors, url) }),
		perChannel(c, "token-file", channels, func(one *chosenChannel, file string) { one.tokenFile = file }))
	for i := range channels {
		err = cmp.Or(err, channels[i].readToken())
	}
	return channels, err
}

func defaultChannels(c *cli.Context, unnamed fallback) (channels []chosenChannel, _ error) {
	all, err := loadRemembered(c)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, r := range all {
		channels, names = append(channels, fromRemembered(r)), append(names, r.Name)
	}
	switch {
	case len(all) == 0:
		return nil, usageError(c, "no channel is remembered; run 'tufshard channel add', or give each --channel with its --root")
	case len(all) > 1 && unnamed == theOnlyOne:
		return nil, usageError(c, "choose a channel with -c: %s", text.Few(names))
	}
	return channels, nil
}

// namedChannels pairs the roots, in order, with the channels that are not remembered ones.
func namedChannels(c *cli.Context) (channels []chosenChannel, err error) {
	given, roots := flagOrEnv(c, "channel", "TUFSHARD_CHANNEL"), flagOrEnv(c, "root", "TUFSHARD_ROOT")
	var known []remembered.Channel
	// With a root for each, a name is a folder's. But TUFSHARD_ROOT is not meant for a -c NAME that is no folder.
	if len(roots) != len(given) || c.IsSet("channel") && !c.IsSet("root") && !strings.Contains(given[0], "://") && !existAsOne(given[0], given[0]) {
		if known, err = loadRemembered(c); err != nil {
			return nil, err
		}
	}
	for _, value := range given {
		at, _ := location.Parse(value)
		i := slices.IndexFunc(known, func(r remembered.Channel) bool { return r.Name == value || len(roots) == 0 && r.Location().Equal(at) })
		switch {
		case i >= 0:
			channels = append(channels, fromRemembered(known[i]))
		case len(roots) == 0:
			if remembered.CheckName(value) != nil {
				value = at.String()
			}
			return nil, usageError(c, "%s is no remembered channel; run 'tufshard channel add', or give each --channel with its --root", value)
		default:
			root, err := readRoot(roots[0])
			if err != nil {
				return nil, err
			}
			channels, roots = append(channels, chosenChannel{Channel: client.Channel{URL: value, Root: root}}), roots[1:]
		}
	}
	if len(roots) > 0 && (c.IsSet("root") || len(given) == 0) {
		return nil, usageError(c, "give each --channel with its --root; a root is left over")
	}
	return channels, nil
}

func flagOrEnv(c *cli.Context, flag, variable string) []string {
	if values := c.StringSlice(flag); len(values) > 0 || os.Getenv(variable) == "" {
		return values
	}
	return []string{os.Getenv(variable)}
}

func readRoot(file string) ([]byte, error) {
	root, err := text.ReadFile(file, trust.MaxRootSize)
	if err != nil {
		return nil, fault.Input.Errorf("read the root: %w", err)
	}
	return root, nil
}

func (one *chosenChannel) readToken() error {
	if one.tokenFile == "" {
		return nil
	}
	token, err := text.ReadFile(one.tokenFile, maxTokenSize)
	if err != nil {
		return fault.Input.Errorf("read the token: %w", err)
	}
	if one.Token = strings.TrimSpace(string(token)); one.Token == "" {
		return fault.Input.Errorf("%s holds no token", one.tokenFile)
	}
	return nil
}

// perChannel applies each VALUE or N=VALUE of a flag to its channel.
func perChannel(c *cli.Context, flag string, channels []chosenChannel, apply func(*chosenChannel, string)) error {
	for _, value := range c.StringSlice(flag) {
		n := 1
		number, rest, _ := strings.Cut(value, "=")
		if parsed, err := strconv.Atoi(number); err == nil && rest != "" {
			n, value = parsed, rest
		} else if len(channels) > 1 {
			n = 0
		}
		if n < 1 || n > len(channels) {
			return usageError(c, "say which channel --%s is for, as N=VALUE with N from 1 to %d", flag, len(channels))
		}
		apply(&channels[n-1], value)
	}
	return nil
}
