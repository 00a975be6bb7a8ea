package release

import (
	"context"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// KindUpdate is the kind of queued change that comes from the operator's own source, and keeps its dates.
const KindUpdate = "update"

// dateUpload sets indexed_timestamp as late as it can be, since an upload may have waited in a
// stage or a queue. Clients hold new files back by it, so no uploader may choose it (CEP 47).
func (d *draft) dateUpload(ctx context.Context, upload addition) error {
	for subdir, given := range upload.Shards {
		source, err := d.source(ctx, subdir)
		if err != nil {
			return err
		}
		published := make(map[string]*shard.Record, len(source.Records))
		for i, record := range source.Records {
			published[record.FileName()] = &source.Records[i]
		}
		for i, record := range given.Records {
			if given.Records[i], err = ingest.Dated(published[record.FileName()], record, d.Now); err != nil {
				return fault.Input.Errorf("%s/%s: %w", subdir, record.FileName(), err)
			}
		}
	}
	return nil
}
