package shard

// Info is the info object of an index or of repodata.json.
type Info struct {
	Subdir        string
	BaseURL       string // where the archives are; empty means beside the index
	ShardsBaseURL string // where the shards are
	CreatedAt     string // RFC 3339
	Extra         []byte // a JSON object of the other members, such as channel_relations, or nil
}
