package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/urfave/cli/v2"
)

func init() {
	register(&cli.Command{
		Name: "completion", ArgsUsage: "bash|zsh|fish",
		Usage:       "print a shell completion script",
		Description: "bash, zsh:  source <(tufshard completion bash)\nfish:       tufshard completion fish | source",
		Action:      runCompletion,
	})
}

func runCompletion(c *cli.Context) (err error) {
	var script string
	switch shell := c.Args().First(); {
	case c.NArg() == 1 && shell == "bash":
		script = bashCompletion(c.App)
	case c.NArg() == 1 && shell == "zsh":
		script = "(( $+functions[compdef] )) || { autoload -U compinit && compinit; }\nautoload -U bashcompinit && bashcompinit\n" + bashCompletion(c.App)
	case c.NArg() == 1 && shell == "fish":
		if script, err = c.App.ToFishCompletion(); err != nil {
			return err
		}
	default:
		return usageError(c, "name one shell: bash, zsh or fish")
	}
	_, err = io.WriteString(c.App.Writer, script)
	return err
}

// bashCompletion lists every command in the script. urfave/cli's own way runs
// the half-typed command line, and really runs it if that holds a "--".
func bashCompletion(app *cli.App) string {
	var cases strings.Builder
	writeCases(&cases, "", &cli.Command{Flags: app.Flags, Subcommands: app.Commands})
	return `_tufshard() {
	local current=${COMP_WORDS[COMP_CWORD]} flags= commands=
	case "${COMP_WORDS[*]:1:$((COMP_CWORD - 1))} " in
` + cases.String() + `	esac
	case $current in
	-*) COMPREPLY=($(compgen -W "$flags" -- "$current")) ;;
	*) COMPREPLY=($(compgen -W "$commands" -- "$current")) ;;
	esac
}
complete -o default -F _tufshard tufshard
`
}

// writeCases puts subcommands first, since the first pattern that matches wins.
func writeCases(w io.Writer, prefix string, command *cli.Command) {
	var flags, commands []string
	for _, sub := range command.VisibleCommands() {
		commands = append(commands, sub.Name)
		if sub.Name != "help" {
			writeCases(w, prefix+sub.Name+" ", sub)
		}
	}
	for _, flag := range command.VisibleFlags() {
		flags = append(flags, "--"+flag.Names()[0])
	}
	_, _ = fmt.Fprintf(w, "\t%q*) flags=%q commands=%q ;;\n", prefix, strings.Join(flags, " "), strings.Join(commands, " "))
}
