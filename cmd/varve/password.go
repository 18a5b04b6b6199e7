package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/varve/varve/internal/tool/textfile"
)

func readPassword(file string) (string, error) {
	const maxBytes = 2048 // well within what a client may send before AUTH
	password := os.Getenv("VARVE_PASSWORD")
	if file != "" {
		text, err := readText(file, 4*maxBytes)
		if err != nil {
			return "", fmt.Errorf("--password-file: %w", err)
		}
		if password = strings.TrimRight(text, "\r\n"); password == "" || strings.ContainsAny(password, "\r\n") {
			return "", fmt.Errorf("--password-file: %s must hold the password, on one line", file)
		} else if strings.TrimSpace(password) != password {
			return "", fmt.Errorf("--password-file: the password in %s starts or ends with a space; remove it", file)
		}
	}
	if len(password) > maxBytes {
		return "", fmt.Errorf("the password is over %d bytes", maxBytes)
	}
	return password, nil
}

// readText returns the start of a file, however an editor has encoded it.
func readText(path string, maxBytes int) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }() // it is only read
	r, err := textfile.NewReader(f, "")
	if err != nil {
		return "", err
	}
	text, err := io.ReadAll(io.LimitReader(r, int64(maxBytes)))
	if _, ok := errors.AsType[*textfile.Error](err); ok { // which would quote it
		err = fmt.Errorf("%s is not text", path)
	}
	return string(text), err
}
