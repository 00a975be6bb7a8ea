package main

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/base/fault"
)

// flagsFirst moves a command's flags before its arguments, because urfave/cli
// stops reading flags at the first argument. What follows "--" stays an argument.
func flagsFirst(commands []*cli.Command, args []string) ([]string, error) {
	var command *cli.Command
	depth := 1
	for ; depth < len(args); depth++ {
		i := slices.IndexFunc(commands, func(c *cli.Command) bool { return c.HasName(args[depth]) })
		if i < 0 {
			break
		}
		command, commands = commands[i], commands[i].Subcommands
	}
	if command == nil || len(commands) > 0 {
		return args, nil
	}
	flags := slices.Clone(args[:depth])
	var operands []string
	for i := depth; i < len(args); i++ {
		switch arg := longForm(command, args[i]); {
		case arg == "--":
			operands = append(operands, args[i+1:]...)
			i = len(args)
		case arg == "--help" || arg == "-h":
			return append(flags[:depth], arg), nil
		case len(arg) < 2 || arg[0] != '-':
			operands = append(operands, arg)
		case !takesValue(command, strings.TrimLeft(arg, "-")):
			flags = append(flags, arg)
		case i+1 == len(args):
			return nil, fault.Input.Errorf("%s needs a value", arg)
		default:
			flags = append(flags, arg, args[i+1])
			i++
		}
	}
	if len(operands) == 0 {
		return flags, nil
	}
	return slices.Concat(flags, []string{"--"}, operands), nil
}

// longForm lets -c and --channel be mixed, which urfave/cli refuses.
func longForm(command *cli.Command, arg string) string {
	if (arg == "-c" || strings.HasPrefix(arg, "-c=")) && takesValue(command, "c") {
		return "--channel" + arg[2:]
	}
	return arg
}

func takesValue(command *cli.Command, name string) bool {
	return slices.ContainsFunc(command.Flags, func(flag cli.Flag) bool {
		documented, ok := flag.(cli.DocGenerationFlag)
		return ok && documented.TakesValue() && slices.Contains(flag.Names(), name)
	})
}

var libraryFlagHelp = cli.FlagStringer

// flagHelp writes a flag that can be repeated once, where urfave/cli writes it twice.
func flagHelp(flag cli.Flag) string {
	name, usage, _ := strings.Cut(libraryFlagHelp(flag), "\t")
	if once, _, repeatable := strings.Cut(name, " [ "); repeatable {
		name = once + " ..."
	}
	return name + "\t" + usage
}

// noArguments refuses arguments for a command that takes none.
func noArguments(c *cli.Context) error {
	if c.NArg() > 0 {
		return usageError(c, "unexpected argument %q", c.Args().First())
	}
	return nil
}
