package exchange

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"syscall"

	"shunt/config/model"
	"shunt/l7/internal/wire"
)

const maxBodyFile = 1 << 20

// answerFromFile reads the file each time, so that it can change, and takes no memory in between.
func (x *exchange) answerFromFile(answer *model.DirectResponse) {
	wire.Aside()
	body, err := readBodyFile(answer.File)
	if err != nil {
		x.standIn(&model.DirectResponse{Status: http.StatusInternalServerError, Problem: err.Error()})
		return
	}
	x.response.Reset(answer.Status)
	x.answer(direct, body)
}

func readBodyFile(path string) ([]byte, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // A pipe would wait for a writer.
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || info.Size() > maxBodyFile {
		return nil, fmt.Errorf("the body %s is not a regular file of at most %d bytes", path, maxBodyFile)
	}
	body := make([]byte, info.Size())
	_, err = io.ReadFull(file, body)
	return body, err
}
