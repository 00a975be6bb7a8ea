package audit_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/client/audit"
)

func Example() {
	root, err := os.ReadFile("../../testdata/format1/repo/root.json")
	if err != nil {
		log.Panic(err)
	}
	channel := client.Channel{URL: "../../testdata/format1/repo/public", Root: root} // or an https URL

	report, err := audit.Run(context.Background(), channel, audit.Options{})
	if err != nil {
		log.Panic(err) // there could be no audit
	}
	fmt.Println("healthy:", report.Err() == nil)

	// This channel was published from records alone, so it lacks their archives.
	report, err = audit.Run(context.Background(), channel, audit.Options{Packages: []string{"app"}, Archives: true})
	if err != nil {
		log.Panic(err)
	}
	for _, f := range report.Findings {
		fmt.Printf("%s: %s: %s; run %q\n", f.Severity, f.File, f.Message, f.Repair)
	}
	fmt.Println("damaged:", errors.Is(report.Err(), client.ErrVerification))
	// Output:
	// healthy: true
	// damage: linux-64/app-1-0.conda: it is missing; run "tufshard publish --replace ARCHIVE"
	// damage: linux-64/app-2-0.conda: it is missing; run "tufshard publish --replace ARCHIVE"
	// damaged: true
}
