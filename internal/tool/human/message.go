package human

import "regexp"

// libraryName matches the prefix of the library's errors, even where they are wrapped or
// joined.
var libraryName = regexp.MustCompile(`(?m)(^|: |\()varve: `)

// Message returns the text of err without the "varve: " that starts the library's
// errors.
func Message(err error) string { return libraryName.ReplaceAllString(err.Error(), "$1") }
