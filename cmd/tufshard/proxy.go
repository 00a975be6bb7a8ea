package main

import (
	"context"
	"errors"
	"maps"
	"net"
	"os/exec"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/consumer/proxy"
	"github.com/tufshard/tufshard/internal/server/static"
)

const defaultProxyAddress = "127.0.0.1:8642"

func init() {
	register(&cli.Command{
		Name: "proxy", Category: forConsumers,
		Usage:     "serve verified views of channels to conda, mamba and pixi",
		ArgsUsage: "[-- COMMAND [ARG...]]",
		Description: "Serves every remembered channel at /NAME/, or those that -c names. A single --channel is also at /.\n" +
			"Prints its URL and serves until it is stopped. With a command, it serves on a free port\n" +
			"while that runs with the URL in $TUFSHARD_PROXY_URL, and returns its exit code.",
		Flags: consumerFlags(append(listenFlags(defaultProxyAddress),
			&cli.DurationFlag{Name: "refresh-every", Value: proxy.DefaultInterval, Usage: "ask the channel again once its metadata is `DURATION` old"})...),
		Action: runProxy,
	})
}

func runProxy(c *cli.Context) (err error) {
	if c.Duration("refresh-every") <= 0 {
		return usageError(c, "--refresh-every must be above zero")
	}
	delayFirstCollection()
	at := endpoint(c)
	var command *exec.Cmd
	if c.NArg() > 0 {
		if _, err := exec.LookPath(c.Args().First()); err != nil {
			return usageError(c, "%w", err)
		}
		if command = exec.Command(c.Args().First(), c.Args().Tail()...); !c.IsSet("listen") {
			at.Address = "127.0.0.1:0"
		}
	}
	options := proxy.Options{Interval: c.Duration("refresh-every")}
	options.Host, _, _ = net.SplitHostPort(at.Address)
	chosen, err := chooseChannels(c, everyOne)
	if err != nil {
		return err
	}
	p, err := openProxies(c, chosen, options)
	defer func() { err = errors.Join(err, p.Close()) }()
	if err != nil {
		return err
	}
	if len(chosen) == 1 && namesChannels(c) {
		p[""] = p[chosen[0].name]
	}
	listener, err := static.Listen(at)
	if err != nil {
		return err
	}
	defer listener.Close()
	if !strings.EqualFold(options.Host, "localhost") && !net.ParseIP(options.Host).IsLoopback() {
		note(c, "tufshard: %s may not be loopback; whoever can reach it can read the channel with your credentials", at.Address)
	}
	if command != nil {
		return proxyFor(c, command, p, listener)
	}
	say(c, "%s", listener.URL)
	for _, name := range slices.Sorted(maps.Keys(p)) {
		if name != "" {
			note(c, "%s/%s is %s", listener.URL, name, p[name].Channel().URL())
		}
	}
	go func() {
		if err := p.Check(c.Context); err != nil && c.Err() == nil {
			note(c, "tufshard: every request for the channel fails until this is resolved: %v", err)
		}
	}()
	return listener.Serve(c.Context, p)
}

// openProxies returns what must be closed, even with an error.
func openProxies(c *cli.Context, chosen []chosenChannel, options proxy.Options) (proxy.Mounts, error) {
	mounts := proxy.Mounts{}
	optionsOf, err := readerOptionsWith(c, proxy.Window)
	if err != nil {
		return mounts, err
	}
	for _, one := range chosen {
		if mounts[one.name] != nil || one.name == "" && len(chosen) > 1 {
			return mounts, usageError(c, "several channels must each be a remembered one, named once")
		}
		options.Channel = optionsOf(one.Channel)
		p, err := proxy.New(options)
		if err != nil {
			return mounts, err
		}
		mounts[one.name] = p
	}
	return mounts, nil
}

func proxyFor(c *cli.Context, command *exec.Cmd, p proxy.Mounts, listener *static.Listener) error {
	if err := p.Check(c.Context); err != nil {
		return err
	}
	// A signal is the command's to act on, and it may need the channel until it ends.
	ctx, stop := context.WithCancel(context.WithoutCancel(c.Context))
	served := make(chan error, 1)
	go func() { served <- listener.Serve(ctx, p) }()
	code, err := proxy.Run(command, listener.URL)
	stop()
	if err = errors.Join(err, <-served); err == nil && code != 0 {
		return exitStatus(code)
	}
	return err
}
