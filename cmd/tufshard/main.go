// Command tufshard publishes and reads conda channels whose metadata is
// sharded and signed.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
)

// The groups of commands in --help.
const (
	forPublishers = "Publishers"
	forKeyHolders = "Key holders"
	forConsumers  = "Consumers"
)

// commands is filled by each command's file, through register.
var commands []*cli.Command

func register(command *cli.Command) { commands = append(commands, command) }

// exitStatus ends the program with a code and no message.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

func main() { os.Exit(run(os.Args)) }

func run(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal kills at once

	app := newApp()
	ordered, err := flagsFirst(app.Commands, args)
	if err == nil {
		err = app.RunContext(ctx, ordered)
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "tufshard:", messageOf(err, args))
	}
	return fault.ExitCode(err)
}

// messageOf keeps the lines of an error, but not those of an argument that it repeats.
func messageOf(err error, args []string) string {
	message := err.Error()
	for _, arg := range args {
		if _, value, isFlag := strings.Cut(arg, "="); isFlag && strings.HasPrefix(arg, "-") {
			arg = value
		}
		if strings.Contains(arg, "\n") && strings.TrimSpace(arg) != "" {
			message = strings.ReplaceAll(message, arg, text.Line(arg))
		}
	}
	return text.Lines(message)
}

func newApp() *cli.App {
	slices.SortFunc(commands, func(a, b *cli.Command) int { return cmp.Compare(a.Name, b.Name) })
	reportUsageErrors(commands)
	cli.FlagStringer = flagHelp
	return &cli.App{
		Name:                      "tufshard",
		Usage:                     "publish and fetch signed, sharded conda channels",
		Version:                   versionText(),
		Commands:                  commands,
		Action:                    chooseCommand,
		OnUsageError:              onUsageError,
		ExitErrHandler:            func(*cli.Context, error) {},
		DisableSliceFlagSeparator: true,
		ErrWriter:                 os.Stderr,
	}
}

func reportUsageErrors(commands []*cli.Command) {
	for _, command := range commands {
		command.OnUsageError = onUsageError
		// Without this, a package named "help" or "h" would be read as a command.
		command.HideHelpCommand = true
		if command.Action == nil {
			command.Action = chooseCommand
		}
		reportUsageErrors(command.Subcommands)
	}
}

func chooseCommand(c *cli.Context) error {
	if c.NArg() > 0 {
		return usageError(c, "unknown command %q", c.Args().First())
	}
	return usageError(c, "name a command")
}

func onUsageError(c *cli.Context, err error, _ bool) error { return usageError(c, "%w", err) }

// usageError is exit 2, with a pointer to the command's help.
func usageError(c *cli.Context, format string, args ...any) error {
	return fault.Input.Errorf("%w; see '%s --help'", fmt.Errorf(format, args...), c.Command.HelpName)
}
