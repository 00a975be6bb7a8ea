package main

import (
	"bufio"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"fmt"
	"os"
	"strings"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
)

func jsonFlag() cli.Flag {
	return &cli.BoolFlag{Name: "json", Usage: "print the result as JSON", DisableDefaultText: true}
}

// printJSON writes a result to standard output.
func printJSON[T any](c *cli.Context, result T) error {
	err := json.MarshalWrite(c.App.Writer, result,
		json.Deterministic(true), jsontext.WithIndent("  "), jsontext.AllowInvalidUTF8(true))
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(c.App.Writer)
	return err
}

// say writes one line of a result to standard output.
func say(c *cli.Context, format string, args ...any) {
	_, _ = fmt.Fprintln(c.App.Writer, text.Line(fmt.Sprintf(format, args...)))
}

// note writes one line of a message to standard error.
func note(c *cli.Context, format string, args ...any) {
	_, _ = fmt.Fprintln(c.App.ErrWriter, text.Line(fmt.Sprintf(format, args...)))
}

func isTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

func plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// ask returns the line that the user types.
func ask(c *cli.Context, question string) (string, error) {
	fmt.Fprintf(os.Stderr, "%s: ", text.Line(question))
	answered := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n')
		answered <- strings.TrimSpace(line)
	}()
	select {
	case <-c.Done():
		return "", c.Err()
	case line := <-answered:
		return line, nil
	}
}

// confirm returns nil only for a typed yes.
func confirm(c *cli.Context, question string) error {
	if !isTerminal(os.Stdin) {
		return fault.Input.Errorf("nothing was changed; give --yes to go ahead")
	}
	answer, err := ask(c, question+" Type yes")
	if err == nil && !strings.EqualFold(answer, "yes") {
		err = fault.Input.Errorf("nothing was changed")
	}
	return err
}
