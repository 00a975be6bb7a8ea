package main

import (
	"cmp"
	"crypto/rand"
	"errors"
	"net/http"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/consumer/condaplugin"
	"github.com/tufshard/tufshard/internal/consumer/proxy"
	"github.com/tufshard/tufshard/internal/server/static"
)

func init() {
	register(&cli.Command{
		Name: "conda-plugin", Hidden: true, Usage: "answer the conda plugin, which starts this",
		Flags: consumerFlags(), Before: noArguments, Action: answerCondaPlugin,
	})
}

func answerCondaPlugin(c *cli.Context) (err error) {
	delayFirstCollection()
	chosen, err := defaultChannels(c, everyOne) // whatever TUFSHARD_CHANNEL says
	for i := range chosen {
		err = cmp.Or(err, chosen[i].readToken())
	}
	if err != nil {
		return err
	}
	mounts, err := openProxies(c, chosen, proxy.Options{KeepBaseURL: true, Quiet: true})
	defer func() { err = errors.Join(err, mounts.Close()) }()
	if err != nil {
		return err
	}
	listener, err := static.Listen(static.Endpoint{Address: "127.0.0.1:0"})
	if err != nil {
		return err
	}
	// Other users of the machine must not read the channels with this one's credentials.
	secret := "/" + rand.Text()
	server := condaplugin.Server{ProxyURL: listener.URL + secret}
	for _, one := range chosen {
		server.Channels = append(server.Channels, one.toVerify(mounts[one.name].Channel()))
	}
	ended := make(chan error, 2)
	go func() { ended <- listener.Serve(c.Context, http.StripPrefix(secret, mounts)) }()
	go func() { ended <- server.Answer(c.Context, os.Stdin, os.Stdout) }()
	return <-ended
}
