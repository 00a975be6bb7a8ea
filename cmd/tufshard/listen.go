package main

import (
	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/server/static"
)

// listenFlags are shared by the commands that serve HTTP.
func listenFlags(defaultAddress string) []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "listen", Value: defaultAddress, Usage: "listen on `HOST:PORT`; port 0 picks a free one"},
		&cli.PathFlag{Name: "tls-cert", Usage: "serve HTTPS and HTTP/2 with the PEM certificate chain in `FILE`"},
		&cli.PathFlag{Name: "tls-key", Usage: "the certificate's PEM key is in `FILE`"},
	}
}

// endpoint reads listenFlags.
func endpoint(c *cli.Context) static.Endpoint {
	return static.Endpoint{Address: c.String("listen"), CertFile: c.Path("tls-cert"), KeyFile: c.Path("tls-key")}
}
