import {repository} from '@loopback/repository';
import {get, getModelSchemaRef, param, post, requestBody} from '@loopback/rest';
import {cache} from '@loopwire/cache';
import {callback} from '@loopwire/callback';
import {Note} from '../models';
import {NoteRepository} from '../repositories';

const NEW_NOTE = getModelSchemaRef(Note, {title: 'NewNote', exclude: ['id']});

export class NoteController {
  constructor(
    @repository(NoteRepository) private readonly notes: NoteRepository,
  ) {}

  @cache(30)
  @get('/notes')
  find(@param.query.string('ownerId') ownerId?: string): Promise<Note[]> {
    return this.notes.find({where: ownerId ? {ownerId} : {}});
  }

  @callback(
    'noteWatcher',
    '/api/{$response.body#/ownerId}/notes/{$method}',
    'post',
    {path: '/notes', method: 'post'},
  )
  @post('/notes')
  create(
    @requestBody({content: {'application/json': {schema: NEW_NOTE}}})
    note: Omit<Note, 'id'>,
  ): Promise<Note> {
    return this.notes.create(note);
  }
}
