package main

import (
	"cmp"
	"slices"
	"sync"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/reader/transport"
)

// channelFlags say where a channel is and how to reach it. The environment is
// read by hand, because urfave/cli would show a URL's password in --help.
func channelFlags() []cli.Flag {
	return append([]cli.Flag{
		&cli.StringSliceFlag{Name: "channel", Aliases: []string{"c"}, KeepSpace: true,
			Usage: "a remembered channel's `NAME`, or with --root a URL or folder [$TUFSHARD_CHANNEL]"},
		channelsFileFlag(),
		&cli.StringSliceFlag{Name: "root", Usage: "the channel's root.json `FILE` [$TUFSHARD_ROOT]", KeepSpace: true},
		&cli.StringSliceFlag{Name: "mirror", Usage: "a fall-back `URL`, or N=URL for the Nth channel", KeepSpace: true},
		&cli.StringSliceFlag{Name: "token-file", KeepSpace: true,
			Usage: "a `FILE` with a bearer token, or N=FILE for the Nth channel [the token itself: $TUFSHARD_CHANNEL_TOKEN]"},
	}, networkFlags()...)
}

func channelsFileFlag() cli.Flag {
	return &cli.StringFlag{Name: "channels", TakesFile: true, EnvVars: []string{"TUFSHARD_CHANNELS"},
		Usage: "use the channels remembered in `FILE`, and no others"}
}

func networkFlags() []cli.Flag {
	return []cli.Flag{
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

// newClient is for commands with consumerFlags that join channels.
func newClient(c *cli.Context) (*client.Client, error) {
	chosen, err := chooseChannels(c, theOnlyOne)
	if err != nil {
		return nil, err
	}
	options, err := clientOptions(c)
	if err != nil {
		return nil, err
	}
	var channels []client.Channel
	for _, one := range chosen {
		channels = append(channels, one.Channel)
	}
	return client.New(options, channels...)
}

// channelOptions is for commands that take one channel.
func channelOptions(c *cli.Context) (channel.Options, error) {
	chosen, err := chooseChannels(c, theOnlyOne)
	if err != nil {
		return channel.Options{}, err
	}
	if len(chosen) > 1 {
		return channel.Options{}, usageError(c, "this command takes one --channel")
	}
	optionsOf, err := readerOptions(c)
	return optionsOf(chosen[0].Channel), err
}

// readerOptions gives channels their options, with shared connections. With channelFlags alone, they have no cache.
func readerOptions(c *cli.Context) (func(client.Channel) channel.Options, error) {
	return readerOptionsWith(c, 0)
}

func readerOptionsWith(c *cli.Context, window int) (func(client.Channel) channel.Options, error) {
	o, err := clientOptions(c)
	network, networkErr := transport.New(transport.Options{Concurrency: o.Concurrency, Timeout: o.Timeout, CAFile: o.CAFile, Window: window})
	return func(one client.Channel) channel.Options {
		return channel.Options{
			Location: one.URL, Mirrors: one.Mirrors, Token: one.Token, Root: one.Root, RequireOwned: slices.Concat(o.RequireOwned, one.RequireOwned),
			CacheDir: o.CacheDir, Offline: o.Offline, Transport: network, Notify: o.Notify,
		}
	}, cmp.Or(err, networkErr)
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
