# A step's image, with an entrypoint, a variable and a directory of its own. Its programs only say
# how they were called.
ARG BASE_IMAGE
FROM ${BASE_IMAGE}
RUN for name in npm train; do \
      printf '#!/bin/sh\necho "%s($*) in $PWD"\n' $name > /bin/$name && chmod +x /bin/$name; \
    done
ENV FROM_IMAGE=yes
WORKDIR /tmp
ENTRYPOINT ["sh", "-c", "echo \"tool($*) $FROM_IMAGE $GIVEN\"; eval \"$THEN\"", "tool"]
CMD ["default"]
