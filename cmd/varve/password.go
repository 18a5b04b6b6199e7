package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/varve/varve/internal/tool/textfile"
)

// readPassword returns the password in file or, if file is empty, in VARVE_PASSWORD.
func readPassword(file string) (string, error) {
	// This limit is well within what a client may send before AUTH.
	const maxBytes = 2048
	password := os.Getenv("VARVE_PASSWORD")
	if file != "" {
		// The read goes past the limit, so that a long password is refused and not cut
		// short.
		text, err := readText(file, 4*maxBytes)
		if err != nil {
			return "", fmt.Errorf("--password-file: %w", err)
		}
		password = strings.TrimRight(text, "\r\n")
		if password == "" || strings.ContainsAny(password, "\r\n") {
			return "", fmt.Errorf("--password-file: %s must hold the password, on one line", file)
		}
		if strings.TrimSpace(password) != password {
			return "", fmt.Errorf("--password-file: the password in %s starts or ends with a space; remove it", file)
		}
	}
	if len(password) > maxBytes {
		return "", fmt.Errorf("the password is over %d bytes", maxBytes)
	}
	return password, nil
}

// readText returns up to maxBytes of a text file as UTF-8, however an editor has encoded
// it.
func readText(path string, maxBytes int) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }() // The file is only read.
	r, err := textfile.NewReader(f, "")
	if err != nil {
		return "", err
	}
	text, err := io.ReadAll(io.LimitReader(r, int64(maxBytes)))
	// A decoding error quotes the text, which would reveal the password.
	if _, ok := errors.AsType[*textfile.Error](err); ok {
		err = fmt.Errorf("%s is not text", path)
	}
	return string(text), err
}
