package kafka

import (
	"encoding/json/v2"
	"errors"
	"fmt"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/server/service/api"
)

const (
	version       = 1
	maxUpdateSize = 4096
)

// The types of the messages that the service sends.
const (
	PackageChanged  = "package"
	Heartbeat       = "heartbeat"
	IndexStarted    = "index_started"
	IndexInProgress = "index_in_progress"
	IndexCompleted  = "index_completed"
)

// Message is what the service sends.
type Message struct {
	Version int    `json:"version"`
	Type    string `json:"type"`
	// Channel is the channel's ID.
	Channel string    `json:"channel"`
	Time    time.Time `json:"time"`
	// IndexStartTime is that of the batch. It covers every change that was signed by then.
	IndexStartTime time.Time   `json:"index_start_time,omitzero"`
	Change         *api.Change `json:"change,omitzero"`
}

// The types of the messages that the service reads.
const (
	UpdatePackage = "update"
	FullIndex     = "full_index"
)

// Update asks the service to read its source again. It has no place for content.
type Update struct {
	Version int    `json:"version,omitzero"`
	Type    string `json:"type"`
	// Channel, if set, is the ID of the one channel that is meant.
	Channel string `json:"channel,omitzero"`
	Package string `json:"package,omitzero"`
}

func parseUpdate(data []byte) (u Update, err error) {
	if len(data) > maxUpdateSize {
		return u, fmt.Errorf("it is over the limit of %d bytes", maxUpdateSize)
	}
	switch err := json.Unmarshal(data, &u, json.RejectUnknownMembers(true)); {
	case err != nil:
		return u, err
	case u.Version != 0 && u.Version != version:
		return u, fmt.Errorf("its version is %d, and only %d is known", u.Version, version)
	case u.Type == UpdatePackage:
		return u, layout.CheckName(u.Package)
	case u.Type != FullIndex || u.Package != "":
		return u, errors.New(`its type must be "update" with a package, or "full_index" without`)
	}
	return u, nil
}
