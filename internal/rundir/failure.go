package rundir

import (
	"encoding/json"
	"os"
	"time"
)

// FailureFile says why the last daemon ended, if that was an error and none has steered since.
const FailureFile = "failure.json"

// Failure is the content of FailureFile.
type Failure struct {
	PID   int       `json:"pid"`
	Time  time.Time `json:"time"`
	Error string    `json:"error"`
}

// SetFailure records why this process gives up. It makes no folder, so that a mistyped command leaves nothing behind.
func (d Dir) SetFailure(cause error) error {
	if _, err := os.Stat(string(d)); err != nil {
		return err
	}
	if err := d.Create(); err != nil {
		return err
	}
	data, _ := json.Marshal(Failure{PID: os.Getpid(), Time: time.Now(), Error: cause.Error()})
	return d.WriteFile(FailureFile, data)
}

// ClearFailure is for a daemon that has begun to steer.
func (d Dir) ClearFailure() { _ = os.Remove(d.Path(FailureFile)) }

// Failure returns the last one, or nil.
func (d Dir) Failure() *Failure {
	var last Failure
	if data, err := os.ReadFile(d.Path(FailureFile)); err != nil || json.Unmarshal(data, &last) != nil {
		return nil
	}
	return &last
}
