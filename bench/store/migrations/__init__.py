"""All that is known of earlier releases' stores. The rest of the code sees today's form."""
