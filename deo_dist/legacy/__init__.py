"""All that exists only to open the folders of earlier releases. No new run comes through here."""
