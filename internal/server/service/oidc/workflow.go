package oidc

import (
	"cmp"
	"fmt"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/server/service/token"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// The providers of a rule.
const (
	GitHub = "github"
	GitLab = "gitlab"
)

// claims are those of both providers. GitLab has a ref too, but a short one.
type claims struct {
	Commit      string `json:"sha"`
	Environment string `json:"environment"`

	Repository        string `json:"repository"`
	RepositoryOwnerID string `json:"repository_owner_id"`
	WorkflowRef       string `json:"workflow_ref"`
	JobWorkflowRef    string `json:"job_workflow_ref"`
	Ref               string `json:"ref"`
	EventName         string `json:"event_name"`

	ProjectPath    string `json:"project_path"`
	NamespaceID    string `json:"namespace_id"`
	CIConfigRefURI string `json:"ci_config_ref_uri"`
	RefPath        string `json:"ref_path"`
	PipelineSource string `json:"pipeline_source"`
}

// run is the claims in words that both providers share.
type run struct {
	provider, ownerID, repository, ref, event, environment string
	// workflow is REPOSITORY, the provider's folder, FILE, @ and the ref or the commit.
	workflow string
}

func (c claims) run() run {
	if c.ProjectPath != "" {
		_, workflow, _ := strings.Cut(c.CIConfigRefURI, "/") // after the host
		return run{GitLab, c.NamespaceID, c.ProjectPath, c.RefPath, c.PipelineSource, c.Environment, workflow}
	}
	// Not job_workflow_ref: a reusable workflow is named there whoever calls it. And GitHub's environments have no case.
	return run{GitHub, c.RepositoryOwnerID, c.Repository, c.Ref, c.EventName, foldCase(c.Environment), c.WorkflowRef}
}

var providers = map[string]struct {
	issuer, folder, defaultFile string
	// events need the right to write. Others, such as a pull request or a comment, can bring a stranger's code.
	events []string
}{
	GitHub: {"https://token.actions.githubusercontent.com", "/.github/workflows/", "",
		[]string{"push", "create", "release", "schedule", "workflow_dispatch", "repository_dispatch", "deployment"}},
	GitLab: {"https://gitlab.com", "//", ".gitlab-ci.yml", []string{"push", "web", "schedule", "api", "trigger", "pipeline"}},
}

// foldCase leaves all but ASCII alone. Unicode's folding would take an unprotected "releaſe" for "release".
func foldCase(text string) string { return strings.Map(token.LowerASCII, text) }

// Fits reports whether a rule trusts the job.
func (j Job) Fits(w ledger.Workflow) bool {
	run, provider := j.claims.run(), providers[w.Provider]
	// The whole text is compared, since a file's name and a ref may both have an @.
	file := run.repository + provider.folder + w.File + "@"
	refFits, _ := path.Match(w.Ref, run.ref)
	return j.standard.Issuer == w.Issuer && run.provider == w.Provider &&
		slices.Equal(j.standard.Audience, []string{w.Audience}) && // any other audience could bring it here
		run.ownerID == w.OwnerID && // a name can be given up, and taken by another
		foldCase(run.repository) == foldCase(w.Repository) &&
		(run.workflow == file+run.ref || run.workflow == file+j.claims.Commit) &&
		slices.Contains(provider.events, run.event) &&
		(w.Environment == "" || run.environment == w.Environment) &&
		(w.Ref == "" || refFits)
}

// String names the workflow and the commit, for the journal.
func (j Job) String() string {
	name := j.claims.run().workflow
	if called := j.claims.JobWorkflowRef; called != "" && called != name {
		name += " calling " + called
	}
	return text.Line(name + ", commit " + j.claims.Commit)
}

// WhyNot tells a job that no rule fits what was compared. It says nothing of the rules.
func (j Job) WhyNot() string {
	run := j.claims.run()
	if events := providers[run.provider].events; !slices.Contains(events, run.event) {
		return fmt.Sprintf("a run that began with %q cannot publish; use %s", run.event, strings.Join(events, ", "))
	}
	return fmt.Sprintf("no rule trusts this job; compare 'tufshard token list' with its workflow %q, owner ID %q, environment %q and audience %q",
		run.workflow, run.ownerID, run.environment, strings.Join(j.standard.Audience, " "))
}

var (
	legalOwnerID    = regexp.MustCompile(`^[1-9][0-9]{0,19}$`)
	legalAudience   = regexp.MustCompile(`^([a-z0-9_.-]+|\[[0-9a-f:]+\])$`)
	legalRepository = regexp.MustCompile(`^[\w.-]+(/[\w.-]+)+$`)
	legalFile       = regexp.MustCompile(`^[^/@]+(/[^/@]+)*\.ya?ml$`)
)

// Complete fills in a new rule's defaults, and refuses one that no job could fit.
func Complete(w ledger.Workflow) (ledger.Workflow, error) {
	const maxLength = 2000
	provider, known := providers[w.Provider]
	w.Issuer, w.File = cmp.Or(strings.TrimRight(w.Issuer, "/"), provider.issuer), cmp.Or(w.File, provider.defaultFile)
	w.Audience = foldCase(w.Audience)
	if w.Provider == GitHub {
		w.File, w.Environment = strings.TrimPrefix(w.File, provider.folder[1:]), foldCase(w.Environment)
	}
	issuer, badIssuer := url.Parse(w.Issuer)
	_, badRef := path.Match(w.Ref, "")
	var problem string
	switch all := w.String(); {
	case len(all) > maxLength || text.Line(all) != all:
		problem = fmt.Sprintf("a rule has at most %d bytes, all of them printable", maxLength)
	case !known || !legalRepository.MatchString(w.Repository):
		problem = "give --github OWNER/REPOSITORY or --gitlab GROUP/PROJECT, without the host"
	case badIssuer != nil || !isProtected(issuer) || issuer.User != nil || strings.ContainsAny(w.Issuer, "?#"):
		problem = "--issuer must be an https URL, with no credentials or query"
	case !legalAudience.MatchString(w.Audience):
		problem = "give --audience, the host name under which jobs reach the service, without https:// or a port"
	case !legalOwnerID.MatchString(w.OwnerID):
		problem = "give --owner-id, the number of the user, organisation or group that holds the repository"
	case !legalFile.MatchString(w.File) || w.Provider == GitHub && strings.Contains(w.File, "/"):
		problem = "give --workflow, the workflow's file, such as release.yml"
	case badRef != nil || w.Ref != "" && !strings.HasPrefix(w.Ref, "refs/"):
		problem = "--ref must be a whole ref, such as refs/heads/main or 'refs/tags/v*'"
	default:
		return w, nil
	}
	return w, fault.Input.Errorf("%s", problem)
}
