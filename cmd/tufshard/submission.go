package main

import (
	"errors"

	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/publisher"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
)

func publishSubmissions(c *cli.Context) error {
	for _, input := range c.Args().Slice() {
		if !owner.IsSubmission(input) {
			return usageError(c, "%s is not a submission, so publish it in a command of its own", input)
		}
	}
	if c.Bool("sync") || c.Bool("skip-invalid") || c.IsSet("subdir") {
		return usageError(c, "a submission is published as it was signed, without --sync, --skip-invalid or --subdir")
	}
	return withSubmissions(c.Args().Slice(), func(submissions []*owner.Submission) error {
		if usesQueue(c) {
			return deliver(c, api.Submissions(submissions, c.Args().Slice()), nil, true)
		}
		return withPublisher(c, func(p *txn.Publisher) error {
			report, err := release.Submit(c.Context, p, submissions, release.AddOptions{Replace: c.Bool("replace"), DryRun: c.Bool("dry-run")})
			if err != nil {
				return err
			}
			return printPublished(c, publisher.Report(report), nil)
		})
	})
}

// withSubmissions reads submissions for the length of one call.
func withSubmissions(paths []string, use func([]*owner.Submission) error) (err error) {
	var submissions []*owner.Submission
	defer func() {
		for _, submission := range submissions {
			err = errors.Join(err, submission.Close())
		}
	}()
	for _, path := range paths {
		submission, err := owner.ReadSubmission(path)
		if err != nil {
			return err
		}
		submissions = append(submissions, submission)
	}
	return use(submissions)
}
