package main

import (
	"context"
	"errors"
	"net"
	"os/exec"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/consumer/proxy"
	"github.com/tufshard/tufshard/internal/server/static"
)

func init() {
	register(&cli.Command{
		Name: "proxy", Category: forConsumers,
		Usage:     "serve a verified view of a channel to conda, mamba and pixi",
		ArgsUsage: "[-- COMMAND [ARG...]]",
		Description: "Prints its URL and serves until it is stopped. With a command, it serves on a free port\n" +
			"while that runs with the URL in $TUFSHARD_PROXY_URL, and returns its exit code.",
		Flags: consumerFlags(append(listenFlags("127.0.0.1:8642"),
			&cli.DurationFlag{Name: "refresh-every", Value: proxy.DefaultInterval, Usage: "ask the channel again once its metadata is `DURATION` old"})...),
		Action: runProxy,
	})
}

func runProxy(c *cli.Context) (err error) {
	if c.Duration("refresh-every") <= 0 {
		return usageError(c, "--refresh-every must be above zero")
	}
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
	if options.Channel, err = channelOptions(c); err != nil {
		return err
	}
	options.Host, _, _ = net.SplitHostPort(at.Address)
	p, err := proxy.New(options)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, p.Close()) }()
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
	go func() {
		if err := p.Check(c.Context); err != nil && c.Err() == nil {
			options.Channel.Notify("every request fails until this is resolved: " + err.Error())
		}
	}()
	return listener.Serve(c.Context, p)
}

func proxyFor(c *cli.Context, command *exec.Cmd, p *proxy.Proxy, listener *static.Listener) error {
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
