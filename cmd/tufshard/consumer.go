package main

import (
	"cmp"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

const maxTokenSize = 16 << 10

// channelFlags say where a channel is and how to reach it. The environment is
// read by hand, because urfave/cli would show a URL's password in --help.
func channelFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringSliceFlag{Name: "channel", Usage: "the channel's `URL` or folder [$TUFSHARD_CHANNEL]", KeepSpace: true},
		&cli.StringSliceFlag{Name: "root", Usage: "the channel's root.json `FILE` [$TUFSHARD_ROOT]", KeepSpace: true},
		&cli.StringSliceFlag{Name: "mirror", Usage: "a fall-back `URL`, or N=URL for the Nth channel", KeepSpace: true},
		&cli.StringSliceFlag{Name: "token-file", KeepSpace: true,
			Usage: "a `FILE` with a bearer token, or N=FILE for the Nth channel [the token itself: $TUFSHARD_CHANNEL_TOKEN]"},
		&cli.StringFlag{Name: "ca-file", Usage: "also trust the PEM certificates in `FILE`", EnvVars: []string{"TUFSHARD_CA_FILE"}},
		&cli.IntFlag{Name: "concurrency", Usage: "make at most `N` requests at once", Value: transport.DefaultConcurrency},
		&cli.DurationFlag{Name: "timeout", Usage: "end a request that makes no progress for `DURATION`", Value: transport.DefaultTimeout},
	}
}

func cacheFlag() cli.Flag {
	return &cli.StringFlag{Name: "cache", Usage: "keep trusted state and shards in `DIR`",
		EnvVars: []string{"TUFSHARD_CACHE"}, DefaultText: "tufshard in the user's cache folder"}
}

// consumerFlags are channelFlags, the flags about the cache and trust, and more.
func consumerFlags(more ...cli.Flag) []cli.Flag {
	return slices.Concat(channelFlags(), []cli.Flag{
		cacheFlag(),
		&cli.BoolFlag{Name: "offline", Usage: "use the cache alone; expiry is still enforced", DisableDefaultText: true},
		&cli.StringSliceFlag{Name: "require-owned", Usage: "fail unless the channel's offline key vouches for package `NAME`"},
	}, more)
}

// refreshFlag is for channel.Plan.Revalidate and client.Request.Refresh.
func refreshFlag() cli.Flag {
	return &cli.BoolFlag{Name: "refresh", Usage: "ask the server even within max-age", DisableDefaultText: true}
}

func subdirFlag() cli.Flag {
	return &cli.StringFlag{Name: "subdir", Usage: "read `SUBDIR` and noarch", DefaultText: "this platform"}
}

func cacheDir(c *cli.Context) (string, error) {
	if dir := c.String("cache"); dir != "" {
		return dir, nil
	}
	return cache.DefaultDir()
}

// newClient is for commands with consumerFlags that take several channels.
func newClient(c *cli.Context) (*client.Client, error) {
	channels, err := channelsOf(c)
	if err != nil {
		return nil, err
	}
	options, err := clientOptions(c)
	if err != nil {
		return nil, err
	}
	return client.New(options, channels...)
}

// channelOptions is for commands that take one channel. With channelFlags alone,
// the options have no cache.
func channelOptions(c *cli.Context) (channel.Options, error) {
	channels, err := channelsOf(c)
	if err != nil {
		return channel.Options{}, err
	}
	if len(channels) > 1 {
		return channel.Options{}, usageError(c, "this command takes one --channel")
	}
	o, err := clientOptions(c)
	if err != nil {
		return channel.Options{}, err
	}
	network, err := transport.New(transport.Options{Concurrency: o.Concurrency, Timeout: o.Timeout, CAFile: o.CAFile})
	return channel.Options{
		Location: channels[0].URL, Mirrors: channels[0].Mirrors, Token: channels[0].Token, Root: channels[0].Root,
		CacheDir: o.CacheDir, Offline: o.Offline, RequireOwned: o.RequireOwned, Transport: network, Notify: o.Notify,
	}, err
}

func clientOptions(c *cli.Context) (options client.Options, err error) {
	var printing sync.Mutex
	options = client.Options{
		Offline: c.Bool("offline"), RequireOwned: c.StringSlice("require-owned"),
		Concurrency: c.Int("concurrency"), Timeout: c.Duration("timeout"), CAFile: c.String("ca-file"),
		Notify: func(message string) {
			printing.Lock()
			defer printing.Unlock()
			note(c, "tufshard: %s", message)
		},
	}
	switch {
	case options.Concurrency < 1 || options.Timeout <= 0:
		return options, usageError(c, "--concurrency and --timeout must be above zero")
	case options.Offline && c.Bool("refresh"):
		return options, usageError(c, "--offline and --refresh exclude each other")
	case slices.ContainsFunc(c.Command.Flags, func(f cli.Flag) bool { return f.Names()[0] == "cache" }):
		options.CacheDir, err = cacheDir(c)
	}
	return options, err
}

func channelsOf(c *cli.Context) ([]client.Channel, error) {
	urls, roots := flagOrEnv(c, "channel", "TUFSHARD_CHANNEL"), flagOrEnv(c, "root", "TUFSHARD_ROOT")
	if len(urls) == 0 || len(urls) != len(roots) {
		return nil, usageError(c, "give each --channel with its --root; there are %d and %d", len(urls), len(roots))
	}
	channels := make([]client.Channel, len(urls))
	for i := range channels {
		root, err := readRoot(roots[i])
		if err != nil {
			return nil, err
		}
		channels[i] = client.Channel{URL: urls[i], Root: root}
	}
	// With several channels, the environment does not say whose token it holds.
	if len(channels) == 1 {
		channels[0].Token = strings.TrimSpace(os.Getenv("TUFSHARD_CHANNEL_TOKEN"))
	}
	return channels, cmp.Or(
		perChannel(c, "mirror", channels, func(channel *client.Channel, url string) error {
			channel.Mirrors = append(channel.Mirrors, url)
			return nil
		}),
		perChannel(c, "token-file", channels, readChannelToken))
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

func readChannelToken(channel *client.Channel, file string) error {
	text, err := text.ReadFile(file, maxTokenSize)
	if err != nil {
		return fault.Input.Errorf("read the token: %w", err)
	}
	if channel.Token = strings.TrimSpace(string(text)); channel.Token == "" {
		return fault.Input.Errorf("%s holds no token", file)
	}
	return nil
}

// perChannel applies each VALUE or N=VALUE of a flag to its channel.
func perChannel(c *cli.Context, flag string, channels []client.Channel, apply func(*client.Channel, string) error) error {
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
		if err := apply(&channels[n-1], value); err != nil {
			return err
		}
	}
	return nil
}
