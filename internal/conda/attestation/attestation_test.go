package attestation

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/conda/archive/archivetest"
)

func TestOnlyABundleAboutTheFilePasses(t *testing.T) {
	const file, content = "a-1-0.conda", "its bytes"
	sum := sha256.Sum256([]byte(content))
	good := archivetest.Attestation(file, []byte(content), "ci")
	ofTwo := func(predicate string) string {
		return archivetest.Bundle(fmt.Sprintf(`{"predicateType":%q,"subject":[{"name":"b"},{"name":%q,"digest":{"sha256":"%x"}}]}`, predicate, file, sum), "ci")
	}
	for _, c := range []struct{ given, why string }{
		{"\n" + good + "\n", ""},
		{" [" + good + "," + good + "]", ""},
		{ofTwo("https://slsa.dev/provenance/v1"), ""},
		{ofTwo(publishPredicate), "several subjects"},
		{archivetest.Attestation("a-2-0.conda", []byte(content), "ci"), "another file"},
		{"[" + good + "," + archivetest.Attestation(file, []byte("other bytes"), "ci") + "]", "another file"},
		{archivetest.Bundle(`{"subject":[]}`, "ci"), "no in-toto statement"},
		{strings.Replace(good, "in-toto", "other", 1), "no in-toto statement"},
		{strings.Replace(good, "sigstore", "other", 1), "not a Sigstore bundle"},
		{strings.Replace(good, "verificationMaterial", "other", 1), "lacks a signature"},
		{strings.Replace(good, "signatures", "other", 1), "lacks a signature"},
		{"null", "not a Sigstore bundle"},
		{good[1:], "not JSON"},
		{"", "1 to 64"},
		{"[" + strings.Repeat(good+",", maxBundles) + good + "]", "1 to 64"},
	} {
		bundles, err := Parse([]byte(c.given))
		if err == nil {
			err = bundles.CheckSubject(file, sum)
		}
		if (err == nil) != (c.why == "") || !strings.Contains(fmt.Sprint(err), c.why) {
			t.Errorf("%.300s: got %v, want %q", c.given, err, c.why)
		}
	}
}

func TestAppendStopsAtTheLimits(t *testing.T) {
	var many Bundles
	for i := range maxBundles {
		many = append(many, []byte(fmt.Sprint(i)))
	}
	if same, err := many.Append(many[:2]); err != nil || len(same) != maxBundles {
		t.Errorf("known bundles gave %d and %v", len(same), err)
	}
	if _, err := many.Append(Bundles{[]byte("{}")}); err == nil {
		t.Error("one too many was taken")
	}
	if _, err := many[:1].Append(Bundles{bytes.Repeat([]byte("1"), MaxSize)}); err == nil {
		t.Error("too many bytes were taken")
	}
}
