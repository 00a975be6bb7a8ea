package main

import (
	"context"
	"os"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/internal/consumer/query"
	"github.com/tufshard/tufshard/internal/consumer/query/printer"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

func init() {
	register(&cli.Command{
		Name:        "search",
		Category:    forConsumers,
		Usage:       "list the verified records that match a spec",
		ArgsUsage:   "SPEC",
		Description: "A SPEC is a MatchSpec such as 'numpy >=2' or 'py*[license=MIT]'. Run 'tufshard index' to make this fast.",
		Flags:       questionFlags(),
		Action:      answering(query.Search),
	})
}

func questionFlags() []cli.Flag {
	return consumerFlags(subdirsFlag(), refreshFlag(), jsonFlag(),
		&cli.StringFlag{Name: "index-use", Usage: "`MODE` is enabled, or disabled to read verified shards alone", Value: "enabled"})
}

// answering makes the action of search or whoneeds.
func answering(ask func(context.Context, *channel.Channel, query.Question, query.Answer) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		question, err := questionOf(c)
		if err != nil {
			return err
		}
		out := printer.NewTable(c.App.Writer)
		if question.Whole {
			out = printer.NewJSON(c.App.Writer)
		}
		found := 0
		err = withQueryChannel(c, func(channel *channel.Channel, options query.Options) error {
			if question.Options = options; isTerminal(os.Stdout) {
				question.Progress = func(done, total int) {
					if found == 0 { // a bar would garble the rows
						options.Progress(done, total)
					}
				}
			}
			return ask(c.Context, channel, question, func(matches []query.Match) error {
				found += len(matches)
				return out.Add(matches)
			})
		})
		if err != nil {
			return err
		}
		if found == 0 {
			note(c, "tufshard: no record found for %q", question.Spec)
		}
		return out.Finish()
	}
}

func questionOf(c *cli.Context) (question query.Question, err error) {
	switch mode := c.String("index-use"); {
	case c.NArg() == 0:
		return question, usageError(c, "give a spec")
	case c.NArg() > 1:
		return question, usageError(c, "give one spec, in quotes if it has spaces: '%s'", strings.Join(c.Args().Slice(), " "))
	case mode != "enabled" && mode != "disabled":
		return question, usageError(c, "--index-use is enabled or disabled, not %q", mode)
	default:
		question = query.Question{NoIndex: mode == "disabled", Whole: c.Bool("json")}
	}
	question.Spec, err = matchspec.Parse(c.Args().First())
	return question, err
}
